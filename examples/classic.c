/* A client of the classic protocol's edition A: it writes a block, and prints what it reads back. */

#include <arpa/inet.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

enum command { MOUNT, UNMOUNT, SEEK_TO_DISK, SEEK_TO_BLOCK, READ_BLOCK, WRITE_BLOCK };
enum { HEADER = 8, BLOCK = 256 };

static void fail(const char *what) {
    fprintf(stderr, "classic: %s\n", what);
    exit(1);
}

/* `block` is sent with a write, and filled by a read. */
static void call(int server, enum command command, uint32_t disk, uint32_t number, char *block) {
    unsigned char packet[HEADER + BLOCK] = {0};
    ssize_t length = HEADER + (command == WRITE_BLOCK ? BLOCK : 0);
    uint16_t wire_length = htons(length);
    uint32_t opcode = htonl(command << 26 | disk << 22 | number);

    memcpy(packet, &wire_length, 2);
    memcpy(packet + 2, &opcode, 4);
    if (command == WRITE_BLOCK) memcpy(packet + HEADER, block, BLOCK);
    if (send(server, packet, length, 0) != length) fail("cannot send");

    length = HEADER + (command == READ_BLOCK ? BLOCK : 0);
    if (recv(server, packet, length, MSG_WAITALL) != length) fail("the server has hung up");
    if (packet[6] || packet[7]) fail("the server has refused a command; see its log");
    if (command == READ_BLOCK) memcpy(block, packet + HEADER, BLOCK);
}

static void seek(int server, uint32_t disk, uint32_t number) {
    call(server, SEEK_TO_DISK, disk, 0, NULL);
    call(server, SEEK_TO_BLOCK, 0, number, NULL);
}

int main(int argc, char **argv) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(3333)};
    int server = socket(AF_INET, SOCK_STREAM, 0);
    char block[BLOCK] = {0};

    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    if (connect(server, (struct sockaddr *)&address, sizeof address)) fail("no server on 127.0.0.1:3333");
    call(server, MOUNT, 0, 0, NULL);
    if (argc > 1) {
        snprintf(block, sizeof block, "%s", argv[1]);
        seek(server, 3, 7);
        call(server, WRITE_BLOCK, 0, 0, block);
    }
    seek(server, 3, 7);
    call(server, READ_BLOCK, 0, 0, block);
    printf("%.*s\n", BLOCK, block);
    call(server, UNMOUNT, 0, 0, NULL);
    return 0;
}
