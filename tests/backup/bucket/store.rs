//! As much of S3 as backups use, on loopback, with faults on demand.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use crate::process::minuet;

const BUCKET: &str = "/backups";
const THROTTLE_STEPS: u32 = 100;

pub struct Store {
    endpoint: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub objects: BTreeMap<String, Vec<u8>>,
    /// The parts of each unfinished upload, by its key, which is also its id.
    pub uploads: BTreeMap<String, BTreeMap<u32, Vec<u8>>>,
    fault: Option<Box<ChooseFault>>,
}

type ChooseFault = dyn FnMut(&Request) -> Option<Fault> + Send;

pub struct Request {
    pub method: String,
    pub key: String,
    pub query: BTreeMap<String, String>,
    pub headers: BTreeMap<String, String>,
}

#[derive(Clone, Copy)]
pub enum Fault {
    /// Answers with this status, and does nothing.
    Refuse(u16),
    /// Does the work, and closes the connection without an answer.
    LoseAnswer,
    /// Closes the connection after so many bytes of the answer's body.
    Cut(usize),
    /// Sends so many bytes of the body, and then nothing.
    Stall(usize),
    /// Takes this long to read the request's body.
    Throttle(Duration),
}

struct Answer {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

fn answer(status: u16, body: impl Into<Vec<u8>>) -> Answer {
    Answer { status, headers: String::new(), body: body.into() }
}

impl Store {
    pub fn start() -> Store {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let store = Store { endpoint: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = store.state.clone();
        thread::spawn(move || {
            for (stream, state) in listener.incoming().map(|stream| (stream.unwrap(), state.clone())) {
                thread::spawn(move || serve(stream, &state));
            }
        });
        store
    }

    /// `minuet`, with no other settings than those that lead here.
    pub fn command(&self) -> Command {
        let mut command = minuet();
        command.env_clear().env("AWS_ENDPOINT", &self.endpoint).env("AWS_ALLOW_HTTP", "true");
        command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
        command
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn set_fault(&self, fault: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        self.state().fault = Some(Box::new(fault));
    }
}

fn serve(mut stream: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let mut reader = BufReader::new(stream.try_clone()?);
    let head: Vec<_> = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some(request) = Request::parse(&head) else { return Ok(()) };
    let fault = state.lock().unwrap().fault.as_mut().and_then(|fault| fault(&request));
    let mut body = vec![0; request.headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    let step = body.len().div_ceil(THROTTLE_STEPS as usize).max(1);
    for piece in body.chunks_mut(step) {
        if let Some(Fault::Throttle(time)) = fault {
            thread::sleep(time / THROTTLE_STEPS);
        }
        reader.read_exact(piece)?;
    }
    let Answer { status, headers, body } = match fault {
        Some(Fault::Refuse(status)) => answer(status, "<Error><Code>Injected</Code></Error>"),
        _ => state.lock().unwrap().handle(&request, body),
    };
    let sent = match fault {
        Some(Fault::LoseAnswer) => return Ok(()),
        Some(Fault::Cut(bytes) | Fault::Stall(bytes)) => bytes.min(body.len()),
        _ if request.method == "HEAD" => 0,
        _ => body.len(),
    };
    let length = body.len();
    write!(
        stream,
        "HTTP/1.1 {status} X\r\nconnection: close\r\netag: \"1\"\r\ncontent-length: {length}\r\n{headers}\r\n"
    )?;
    stream.write_all(&body[..sent])?;
    if let Some(Fault::Stall(_)) = fault {
        io::copy(&mut reader, &mut io::sink())?;
    }
    Ok(())
}

impl Request {
    fn parse(head: &[String]) -> Option<Request> {
        let mut words = head.first()?.split(' ');
        let (method, target) = (words.next()?.to_owned(), words.next()?.replace("%2F", "/"));
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let pair = |text: &str, separator| {
            let (name, value) = text.split_once(separator).unwrap_or((text, ""));
            (name.to_ascii_lowercase(), value.to_owned())
        };
        Some(Request {
            method,
            key: path.strip_prefix(BUCKET)?.trim_start_matches('/').to_owned(),
            query: query.split('&').map(|each| pair(each, "=")).collect(),
            headers: head[1..].iter().map(|line| pair(line, ": ")).collect(),
        })
    }

    pub fn is_part(&self) -> bool {
        self.query.contains_key("partnumber")
    }

    pub fn reads_archive(&self) -> bool {
        self.method == "GET" && self.key.ends_with(".zst")
    }
}

impl State {
    fn handle(&mut self, request: &Request, body: Vec<u8>) -> Answer {
        let Request { method, key, query, headers } = request;
        match method.as_str() {
            _ if query.contains_key("uploadid") => self.handle_upload(request, body),
            "POST" if query.contains_key("uploads") => {
                self.uploads.insert(key.clone(), BTreeMap::new());
                answer(200, format!("<Result><UploadId>{key}</UploadId></Result>"))
            }
            "POST" => {
                let text = String::from_utf8(body).unwrap();
                let key = text.split_once("<Key>").unwrap().1.split_once("</Key>").unwrap().0;
                self.objects.remove(key);
                answer(200, format!("<DeleteResult><Deleted><Key>{key}</Key></Deleted></DeleteResult>"))
            }
            "PUT" if headers.contains_key("if-none-match") && self.objects.contains_key(key) => answer(412, ""),
            "PUT" => {
                self.objects.insert(key.clone(), body);
                answer(200, "")
            }
            _ if key.is_empty() => {
                let entry = |(key, bytes): (&String, &Vec<u8>)| {
                    let modified = "<LastModified>2024-01-01T00:00:00Z</LastModified>";
                    format!("<Contents><Key>{key}</Key><Size>{}</Size>{modified}</Contents>", bytes.len())
                };
                answer(200, format!("<Result>{}</Result>", self.objects.iter().map(entry).collect::<String>()))
            }
            _ => match (self.objects.get(key), headers.get("range")) {
                (None, _) => answer(404, ""),
                (Some(bytes), None) => answer(200, &bytes[..]),
                (Some(bytes), Some(range)) => {
                    let start: usize = range.split(['=', '-']).nth(1).unwrap().parse().unwrap();
                    let headers = format!("content-range: bytes {start}-{}/{}\r\n", bytes.len() - 1, bytes.len());
                    Answer { status: 206, headers, body: bytes[start..].into() }
                }
            },
        }
    }

    fn handle_upload(&mut self, Request { method, key, query, .. }: &Request, body: Vec<u8>) -> Answer {
        let Some(parts) = self.uploads.get_mut(key) else { return answer(404, "") };
        if method == "PUT" {
            parts.insert(query["partnumber"].parse().unwrap(), body);
            return answer(200, "");
        }
        let whole = self.uploads.remove(key).unwrap().into_values().collect::<Vec<_>>().concat();
        if method == "POST" {
            self.objects.insert(key.clone(), whole);
        }
        answer(200, "<Result><ETag>1</ETag></Result>")
    }
}
