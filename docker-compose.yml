# Three servers that hold a mirror and then a pool, a fourth that joins the pool, a classic server for
# tester, a client that mounts the mirror, and an owner that shares a volume of the pool with two
# more. docker/run builds the image, makes the key, the array and the pool, and runs the test: see
# docs/arrays.md.
#
# Addresses are fixed, because the image resolves names only with glibc 2.34 or later.
# Set JBOD_NET to another three numbers if 10.213.33.0/24 is in use.

x-image: &image
  image: ${JBOD_IMAGE:-jbod}
  stop_grace_period: 60s

x-server: &server
  <<: *image
  command: jbod_server --listen 0.0.0.0 --key /key/site.key --data /data/disks --disks 16 --disk-size 256M
  cap_drop: [ALL]
  healthcheck:
    test: [CMD, jbodadm, status, "jbod://127.0.0.1", --key, /key/site.key]
    interval: 2s
    timeout: 10s
    retries: 10

x-mount: &mount
  <<: *image
  devices: [/dev/fuse]
  cap_add: [SYS_ADMIN]
  security_opt: ["apparmor:unconfined"]
  environment:
    JBOD_CONFIG_DIR: /pools
  volumes: ["key:/key", "pools:/pools"]
  networks: [storage]

x-share-client: &share-client
  <<: *mount
  command: cachefs mount share://${JBOD_NET:-10.213.33}.30 /mnt --key /key/site.key --timeout 5m
  volumes: ["key:/key:ro"]
  depends_on: [owner]

services:
  one:
    <<: *server
    volumes: ["one:/data", "key:/key:ro"]
    networks:
      storage:
        ipv4_address: ${JBOD_NET:-10.213.33}.11

  two:
    <<: *server
    volumes: ["two:/data", "key:/key:ro"]
    networks:
      storage:
        ipv4_address: ${JBOD_NET:-10.213.33}.12

  three:
    <<: *server
    volumes: ["three:/data", "key:/key:ro"]
    networks:
      storage:
        ipv4_address: ${JBOD_NET:-10.213.33}.13

  four:
    <<: *server
    volumes: ["four:/data", "key:/key:ro"]
    networks:
      storage:
        ipv4_address: ${JBOD_NET:-10.213.33}.14

  classic:
    <<: *image
    command: jbod_server --listen 0.0.0.0 --insecure
    cap_drop: [ALL]
    healthcheck:
      test: [CMD, jbodadm, status, "jbod://127.0.0.1"]
      interval: 2s
      timeout: 10s
      retries: 10
    networks:
      storage:
        ipv4_address: ${JBOD_NET:-10.213.33}.20

  client:
    <<: *mount
    command:
      - cachefs
      - mount
      - mirror:jbod://${JBOD_NET:-10.213.33}.11,jbod://${JBOD_NET:-10.213.33}.12,jbod://${JBOD_NET:-10.213.33}.13
      - /mnt
      - --key=/key/site.key
    depends_on:
      one: {condition: service_healthy}
      two: {condition: service_healthy}
      three: {condition: service_healthy}

  owner:
    <<: *mount
    command: cachefs mount pool:tank/team /mnt --share 0.0.0.0:3334 --key /key/site.key
    networks:
      storage:
        ipv4_address: ${JBOD_NET:-10.213.33}.30

  left: *share-client
  right: *share-client

networks:
  storage:
    internal: true
    ipam:
      config:
        - subnet: ${JBOD_NET:-10.213.33}.0/24

volumes:
  one:
  two:
  three:
  four:
  key:
  pools:
