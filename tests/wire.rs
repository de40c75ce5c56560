//! A client that sends any bytes it is told to, and shows the server's messages as short lines.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::process::Server;

pub const VERSION: i32 = 3 << 16;
/// Turns a server that never answers into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Wire {
    pub stream: TcpStream,
    /// Messages go out together, at the next read, as a driver's do.
    pending: Vec<u8>,
    /// The body of BackendKeyData.
    pub key: Vec<u8>,
}

impl Wire {
    pub fn open(server: &Server) -> Wire {
        Wire::open_at(&format!("127.0.0.1:{}", server.port))
    }

    pub fn open_at(address: &str) -> Wire {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Wire { stream, pending: Vec::new(), key: Vec::new() }
    }

    pub fn connect(server: &Server) -> Wire {
        let mut wire = Wire::open(server);
        assert_eq!(wire.startup(VERSION, &["user", "postgres"]).replies().last().unwrap(), "Ready I");
        wire
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Wire {
        self.pending.extend(bytes);
        self
    }

    pub fn packet(&mut self, body: &[u8]) -> &mut Wire {
        self.bytes(&(body.len() as u32 + 4).to_be_bytes()).bytes(body)
    }

    pub fn message(&mut self, kind: u8, body: &[u8]) -> &mut Wire {
        self.bytes(&[kind]).packet(body)
    }

    /// `parameters` alternates names and values.
    pub fn startup(&mut self, version: i32, parameters: &[&str]) -> &mut Wire {
        self.packet(&[&version.to_be_bytes()[..], &strings(parameters), &[0]].concat())
    }

    pub fn query(&mut self, sql: &str) -> &mut Wire {
        self.message(b'Q', &strings(&[sql]))
    }

    pub fn parse(&mut self, name: &str, sql: &str) -> &mut Wire {
        self.parse_typed(name, sql, &[])
    }

    /// `types` has the oids of the parameters' types.
    pub fn parse_typed(&mut self, name: &str, sql: &str, types: &[u32]) -> &mut Wire {
        let (count, oids) = ((types.len() as u16).to_be_bytes(), types.iter().flat_map(|oid| oid.to_be_bytes()));
        self.message(b'P', &[strings(&[name, sql]), count.into(), oids.collect()].concat())
    }

    pub fn bind(&mut self, portal: &str, statement: &str, values: &[&[u8]]) -> &mut Wire {
        self.bind_formats(portal, statement, &[], values, &[])
    }

    pub fn bind_formats(
        &mut self,
        portal: &str,
        name: &str,
        given: &[u16],
        values: &[&[u8]],
        wanted: &[u16],
    ) -> &mut Wire {
        let list = |codes: &[u16]| -> Vec<u8> {
            [codes.len() as u16].iter().chain(codes).flat_map(|code| code.to_be_bytes()).collect()
        };
        let mut body = [strings(&[portal, name]), list(given), (values.len() as u16).to_be_bytes().into()].concat();
        for value in values {
            body.extend((value.len() as u32).to_be_bytes());
            body.extend(*value);
        }
        self.message(b'B', &[body, list(wanted)].concat())
    }

    pub fn describe(&mut self, target: char, name: &str) -> &mut Wire {
        self.message(b'D', format!("{target}{name}\0").as_bytes())
    }

    pub fn close(&mut self, target: char, name: &str) -> &mut Wire {
        self.message(b'C', format!("{target}{name}\0").as_bytes())
    }

    pub fn execute(&mut self, portal: &str, max_rows: u32) -> &mut Wire {
        self.message(b'E', &[strings(&[portal]), max_rows.to_be_bytes().into()].concat())
    }

    /// Parse, Bind and Execute, all unnamed.
    pub fn statement(&mut self, sql: &str) -> &mut Wire {
        self.parse("", sql).bind("", "", &[]).execute("", 0)
    }

    pub fn flush(&mut self) -> &mut Wire {
        self.message(b'H', &[])
    }

    pub fn sync(&mut self) -> &mut Wire {
        self.message(b'S', &[])
    }

    pub fn send(&mut self) -> &mut Wire {
        self.stream.write_all(&std::mem::take(&mut self.pending)).unwrap();
        self
    }

    /// Runs a query that must succeed.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        let replies = self.query(sql).replies();
        assert!(replies.iter().all(|reply| !reply.starts_with("ERROR") && reply != "Closed"), "{sql}: {replies:?}");
    }

    /// Everything up to ReadyForQuery or the end of the connection.
    pub fn replies(&mut self) -> Vec<String> {
        let mut replies = vec![self.reply()];
        while replies.last().is_some_and(|last| !last.starts_with("Ready") && last != "Closed") {
            replies.push(self.reply());
        }
        replies
    }

    pub fn reply(&mut self) -> String {
        let mut header = [0; 5];
        match self.send().stream.read_exact(&mut header) {
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                return "Closed".to_owned();
            }
            other => other.unwrap(),
        }
        let [kind, length @ ..] = header;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body).unwrap();
        if kind == b'K' {
            self.key.clone_from(&body);
        }
        show(kind, &mut Fields(&body))
    }
}

fn strings(texts: &[&str]) -> Vec<u8> {
    texts.iter().flat_map(|text| text.bytes().chain([0])).collect()
}

fn show(kind: u8, body: &mut Fields) -> String {
    let line = match kind {
        b'1' => "Parsed".to_owned(),
        b'2' => "Bound".to_owned(),
        b'3' => "CloseComplete".to_owned(),
        b'c' => "CopyDone".to_owned(),
        b'I' => "Empty".to_owned(),
        b'n' => "NoData".to_owned(),
        b's' => "Suspended".to_owned(),
        b'C' => body.string(),
        b'd' => format!("CopyData {}", body.take(body.0.len()).escape_ascii()),
        b'D' => format!("Row {}", body.list(2, Fields::value)),
        b'E' | b'N' => body.report(),
        b'G' => format!("CopyIn {}: {}", body.number(1), body.list(2, |body| body.number(2).to_string())),
        b'H' => format!("CopyOut {}: {}", body.number(1), body.list(2, |body| body.number(2).to_string())),
        b'K' => format!("Key of {} bytes", body.take(body.0.len()).len()),
        b'R' => format!("Authentication {}{}", body.number(4), body.take(body.0.len()).escape_ascii()),
        b'S' => format!("{} = {}", body.string(), body.string()),
        b't' => format!("Parameters {}", body.list(2, |body| body.number(4).to_string())),
        b'T' => format!("Columns {}", body.list(2, Fields::column)),
        b'v' => format!("Version {:#x} without {}", body.number(4), body.list(4, Fields::string)),
        b'Z' => format!("Ready {}", body.take(1).escape_ascii()),
        _ => panic!("unknown message type {kind}"),
    };
    assert!(body.0.is_empty(), "{line} has bytes left over");
    line
}

struct Fields<'m>(&'m [u8]);

impl<'m> Fields<'m> {
    fn take(&mut self, length: usize) -> &'m [u8] {
        self.0.split_off(..length).unwrap()
    }

    fn number(&mut self, size: usize) -> u32 {
        self.take(size).iter().fold(0, |number, byte| number << 8 | u32::from(*byte))
    }

    fn string(&mut self) -> String {
        let length = self.0.iter().position(|byte| *byte == 0).unwrap();
        String::from_utf8(self.take(length + 1)[..length].to_vec()).unwrap()
    }

    fn list(&mut self, count_size: usize, item: impl Fn(&mut Self) -> String) -> String {
        (0..self.number(count_size)).map(|_| item(self)).collect::<Vec<_>>().join(", ")
    }

    fn value(&mut self) -> String {
        match self.number(4) {
            u32::MAX => "NULL".to_owned(),
            length => self.take(length as usize).escape_ascii().to_string(),
        }
    }

    /// Its name and type, and its format if that is binary.
    fn column(&mut self) -> String {
        let (name, _origin, ty, _size_and_modifier) = (self.string(), self.take(6), self.number(4), self.take(6));
        format!("{name}:{ty}{}", if self.number(2) == 1 { " binary" } else { "" })
    }

    /// Its severity and SQLSTATE, and its routine if that is the one for a stale prepared statement.
    fn report(&mut self) -> String {
        let mut shown = Vec::new();
        while let [code @ 1..=u8::MAX] = *self.take(1) {
            let is_shown =
                |text: &String| matches!(code, b'S' | b'C') || code == b'R' && text == "RevalidateCachedQuery";
            shown.extend(Some(self.string()).filter(is_shown));
        }
        shown.join(" ")
    }
}
