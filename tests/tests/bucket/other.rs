//! Another S3 client, which shares no code with the one under test.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::server::BUCKET;

/// The header by which the server knows it.
pub const OTHER_CLIENT: &str = "x-other-client";

#[derive(Clone, Copy)]
pub struct Other(pub SocketAddr);

impl Other {
    pub fn put(self, key: &str, content: impl AsRef<[u8]>) {
        self.put_with(key, "", content);
    }

    /// Each of `headers` ends in CRLF.
    pub fn put_with(self, key: &str, headers: &str, content: impl AsRef<[u8]>) {
        let (head, text) = self.send("PUT", key, headers, content.as_ref());
        let text = String::from_utf8_lossy(&text);
        assert!(head.starts_with("HTTP/1.1 200"), "{key}: {head}{text}");
    }

    pub fn get(self, key: &str) -> Option<Vec<u8>> {
        let (head, content) = self.send("GET", key, "", &[]);
        let found = head.starts_with("HTTP/1.1 200");
        assert!(found || head.starts_with("HTTP/1.1 404"), "{key}: {head}");
        found.then_some(content)
    }

    pub fn text(self, key: &str) -> Option<String> {
        self.get(key).map(|bytes| String::from_utf8(bytes).unwrap())
    }

    /// The status line and the headers of an object.
    pub fn head(self, key: &str) -> String {
        self.send("HEAD", key, "", &[]).0
    }

    pub fn delete(self, key: &str) {
        self.send("DELETE", key, "", &[]);
    }

    fn send(self, method: &str, key: &str, headers: &str, content: &[u8]) -> (String, Vec<u8>) {
        let escape = |byte: u8| match byte.is_ascii_alphanumeric() || byte == b'/' {
            true => char::from(byte).to_string(),
            false => format!("%{byte:02X}"),
        };
        let (key, len) = (key.bytes().map(escape).collect::<String>(), content.len());
        let head = format!(
            "{method} /{BUCKET}/{key} HTTP/1.1\r\nhost: {}\r\nconnection: close\r\n\
             {OTHER_CLIENT}: 1\r\ncontent-length: {len}\r\n{headers}\r\n",
            self.0
        );
        let mut socket = TcpStream::connect(self.0).unwrap();
        socket.write_all(head.as_bytes()).unwrap();
        socket.write_all(content).unwrap();
        let mut answer = Vec::new();
        socket.read_to_end(&mut answer).unwrap();
        let end = answer.windows(4).position(|four| four == b"\r\n\r\n");
        let content = answer.split_off(end.unwrap() + 4);
        (String::from_utf8_lossy(&answer).into_owned(), content)
    }
}
