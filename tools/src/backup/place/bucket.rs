//! A bucket of an S3-compatible store as the place of backups. Its settings come from the `AWS_*` variables.
//!
//! A download that is cut goes on from the byte that it had reached, and an upload from the part. While an upload has
//! parts in the store, a small file beside it holds its id, so that a later backup can abort it if this one is killed.

use std::io::{self, Cursor, Read, Write};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::future::{Either, select};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use minuet_types::{Error, Result, SqlState, bail, error};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{
    ClientConfigKey, GetOptions, GetRange, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload, RetryConfig,
};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;

use super::retry::{Connector, Retries, refusal};
use super::{Access, Backend, Upload};
use crate::backup::manifest::number_of;
use crate::interrupt;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Parts are first as small as S3 allows, so that a cut loses little. Later ones are larger, for 650 GB in all.
const SMALL_PART_BYTES: usize = 5 << 20;
const SMALL_PARTS: usize = 5_000;
const LARGE_PART_BYTES: usize = 128 << 20;
const MAX_PARTS: usize = 10_000;
const PARTS_IN_FLIGHT: usize = 2;
const UPLOAD_ID_SUFFIX: &str = ".upload";

pub struct Bucket {
    client: Arc<Client>,
    prefix: Path,
    part_bytes: Option<usize>,
    runtime: Runtime,
}

struct Client {
    store: AmazonS3,
    retries: Retries,
    /// The time that a part gets. It grows until parts arrive within it.
    upload_deadline: Mutex<Duration>,
}

impl Client {
    /// For a request that sends much.
    async fn send<T, F: Future<Output = object_store::Result<T>>>(&self, request: impl Fn() -> F) -> Result<T> {
        let deadline = || self.upload_deadline.lock().unwrap_or_else(PoisonError::into_inner);
        let mut attempts = self.retries.attempts();
        attempts.deadline = *deadline();
        let answer = attempts.run(request).await?;
        let mut known = deadline();
        *known = attempts.deadline.max(*known).min(MAX_TIMEOUT);
        Ok(answer)
    }
}

/// The `AWS_*` variables, and the one among them that is taken over here.
fn settings() -> Result<(AmazonS3Builder, Duration)> {
    let builder = AmazonS3Builder::from_env();
    let value = |key| builder.get_config_value(&key).unwrap_or_default().to_ascii_lowercase();
    let allows_http = ["true", "1", "on", "yes", "y"].contains(&&*value(Key::Client(ClientConfigKey::AllowHttp)));
    if !allows_http && [Key::Endpoint, Key::S3Endpoint].into_iter().any(|key| value(key).starts_with("http://")) {
        return Err(error!(INVALID_PARAMETER_VALUE, "its endpoint is not encrypted")
            .with_hint("Use https://, or set AWS_ALLOW_HTTP=true."));
    }
    let timeout = match std::env::var("AWS_TIMEOUT").map(|text| humantime::parse_duration(&text)) {
        Ok(Ok(timeout)) if !timeout.is_zero() => timeout.min(MAX_TIMEOUT),
        Ok(_) => bail!(INVALID_PARAMETER_VALUE, "AWS_TIMEOUT must be a time, such as 30s"),
        Err(_) => DEFAULT_TIMEOUT,
    };
    // The library's own timeout and retries count a whole request, however well it is going.
    let builder = builder.with_config(Key::Client(ClientConfigKey::Timeout), "1year");
    Ok((
        builder.with_retry(RetryConfig { max_retries: 0, ..Default::default() }).with_http_connector(Connector),
        timeout,
    ))
}

impl Bucket {
    /// `location` is the bucket's name, and perhaps a slash and a prefix.
    pub fn open(location: &str, access: Access) -> Result<Bucket> {
        let ((name, prefix), (builder, timeout)) = (location.split_once('/').unwrap_or((location, "")), settings()?);
        let store = builder.with_bucket_name(name).build().map_err(|cause| refusal(&cause))?;
        let runtime = Builder::new_multi_thread().worker_threads(PARTS_IN_FLIGHT).enable_all().build();
        let upload_deadline = Mutex::new(timeout * PARTS_IN_FLIGHT as u32);
        Ok(Bucket {
            client: Arc::new(Client { store, retries: Retries::new(timeout), upload_deadline }),
            prefix: Path::from(prefix),
            part_bytes: if let Access::Write { part_bytes } = access { part_bytes } else { None },
            runtime: runtime.map_err(|cause| error!(SYSTEM_ERROR, "could not start threads: {cause}"))?,
        })
    }

    fn path(&self, file: &str) -> Path {
        self.prefix.clone().join(file)
    }

    /// A signal ends the wait.
    fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.block_on(async {
            match select(std::pin::pin!(interrupt::signal()), std::pin::pin!(work)).await {
                Either::Left((error, _)) => Err(error),
                Either::Right((outcome, _)) => outcome,
            }
        })
    }

    fn request<T, F: Future<Output = object_store::Result<T>>>(&self, request: impl Fn() -> F) -> Result<T> {
        self.wait(self.client.retries.attempts().run(request))
    }

    /// For a request that removes something. It goes on after a signal, and what is gone already is no error.
    fn clean_up<F: Future<Output = object_store::Result<()>>>(&self, request: impl Fn() -> F) -> Result<()> {
        match self.runtime.block_on(self.client.retries.attempts().run(request)) {
            Err(error) if error.state == SqlState::UNDEFINED_FILE => Ok(()),
            outcome => outcome,
        }
    }

    fn read_small(&self, file: &str) -> Result<Vec<u8>> {
        let path = &self.path(file);
        self.request(|| async { Ok(self.client.store.get(path).await?.bytes().await?.into()) })
    }

    fn abort_upload(&self, file: &str, id: &String) -> Result<()> {
        let path = self.path(file);
        self.clean_up(|| self.client.store.abort_multipart(&path, id))?;
        self.remove(&format!("{file}{UPLOAD_ID_SUFFIX}"))
    }
}

impl Backend for Bucket {
    fn list(&self) -> Result<Vec<(String, u64)>> {
        let listing = self.request(|| self.client.store.list_with_delimiter(Some(&self.prefix)))?;
        let named = |object: &ObjectMeta| Some((object.location.filename()?.to_owned(), object.size));
        Ok(listing.objects.iter().filter_map(named).collect())
    }

    fn create(&self, file: &str, bytes: Vec<u8>) -> Result<()> {
        let (path, payload) = (self.path(file), PutPayload::from(bytes.clone()));
        match self.request(|| self.client.store.put_opts(&path, payload.clone(), PutMode::Create.into())) {
            // An earlier try got through, and only its answer was lost.
            Err(error) if error.state == SqlState::DUPLICATE_FILE && self.read_small(file)? == bytes => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    fn upload(&self, file: &str) -> Result<Box<dyn Upload + '_>> {
        let (id, buffer, sending, parts, bytes) = Default::default();
        Ok(Box::new(Multipart { bucket: self, file: file.to_owned(), id, buffer, sending, parts, bytes }))
    }

    fn download(&self, file: &str) -> Result<Box<dyn Read + '_>> {
        let path = self.path(file);
        let first = self.request(|| self.client.store.get(&path))?;
        let (object, body) = (first.meta.clone(), Some(body_of(first)));
        Ok(Box::new(Download { bucket: self, path, object, body, offset: 0, piece: Cursor::default() }))
    }

    fn remove(&self, file: &str) -> Result<()> {
        let path = self.path(file);
        self.clean_up(|| self.client.store.delete(&path))
    }

    fn remove_unfinished(&self, is_abandoned: &dyn Fn(&str) -> bool) -> Result<()> {
        for (name, _) in self.list()?.into_iter().filter(|(name, _)| number_of(name).is_some()) {
            if let Some(file) = name.strip_suffix(UPLOAD_ID_SUFFIX).filter(|file| is_abandoned(file)) {
                self.abort_upload(file, &String::from_utf8_lossy(&self.read_small(&name)?).into_owned())?;
            }
        }
        Ok(())
    }
}

struct Multipart<'b> {
    bucket: &'b Bucket,
    file: String,
    /// Set while the store holds parts. A file that is smaller than one is sent in a single request.
    id: Option<String>,
    buffer: Vec<u8>,
    sending: JoinSet<Result<(usize, PartId)>>,
    parts: Vec<(usize, PartId)>,
    bytes: u64,
}

impl Multipart<'_> {
    fn next_number(&self) -> usize {
        self.parts.len() + self.sending.len()
    }

    fn part_bytes(&self) -> usize {
        let usual = if self.next_number() < SMALL_PARTS { SMALL_PART_BYTES } else { LARGE_PART_BYTES };
        self.bucket.part_bytes.unwrap_or(usual)
    }

    fn begin(&mut self) -> Result<String> {
        let Multipart { bucket, file, .. } = self;
        let (path, id_path) = (bucket.path(file), bucket.path(&format!("{file}{UPLOAD_ID_SUFFIX}")));
        let id = self.id.insert(bucket.request(|| bucket.client.store.create_multipart(&path))?);
        bucket.request(|| bucket.client.store.put(&id_path, id.clone().into()))?;
        Ok(id.clone())
    }

    fn send_part(&mut self) -> Result<()> {
        let (id, number) = (self.id.clone().map_or_else(|| self.begin(), Ok)?, self.next_number());
        if number == MAX_PARTS {
            return Err(error!(PROGRAM_LIMIT_EXCEEDED, "a file in a bucket can have only {MAX_PARTS} parts")
                .with_hint("Choose a larger --part-size."));
        }
        self.await_parts(PARTS_IN_FLIGHT - 1)?;
        let (client, path) = (self.bucket.client.clone(), self.bucket.path(&self.file));
        let payload = PutPayload::from(std::mem::take(&mut self.buffer));
        let sending = async move {
            Ok((number, client.send(|| client.store.put_part(&path, &id, number, payload.clone())).await?))
        };
        self.sending.spawn_on(sending, self.bucket.runtime.handle());
        Ok(())
    }

    /// Returns once no more than so many are on their way.
    fn await_parts(&mut self, most: usize) -> Result<()> {
        while self.sending.len() > most {
            let sent = self.bucket.wait(async { self.sending.join_next().await.transpose().map_err(Error::internal) });
            self.parts.extend(sent?.transpose()?);
        }
        Ok(())
    }
}

impl Write for Multipart<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == self.part_bytes() {
            self.send_part().map_err(io::Error::other)?;
        }
        let count = bytes.len().min(self.part_bytes() - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..count]);
        self.bytes += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Upload for Multipart<'_> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        let (bucket, path) = (self.bucket, self.bucket.path(&self.file));
        let client = &bucket.client;
        let Some(id) = self.id.clone() else {
            let payload = PutPayload::from(std::mem::take(&mut self.buffer));
            return bucket.wait(client.send(|| client.store.put(&path, payload.clone()))).map(drop);
        };
        if !self.buffer.is_empty() {
            self.send_part()?;
        }
        self.await_parts(0)?;
        self.parts.sort_by_key(|(number, _)| *number);
        let parts: Vec<_> = self.parts.iter().map(|(_, part)| part.clone()).collect();
        match bucket.wait(client.send(|| client.store.complete_multipart(&path, &id, parts.clone()))) {
            // An earlier try got through, and only its answer was lost.
            Err(error)
                if error.state == SqlState::UNDEFINED_FILE
                    && bucket.request(|| client.store.head(&path)).is_ok_and(|object| object.size == self.bytes) => {}
            outcome => drop(outcome?),
        }
        self.id = None;
        if let Err(error) = bucket.remove(&format!("{}{UPLOAD_ID_SUFFIX}", self.file)) {
            eprintln!("Could not remove {}{UPLOAD_ID_SUFFIX}, which is no longer needed: {error}", self.file);
        }
        Ok(())
    }
}

impl Drop for Multipart<'_> {
    fn drop(&mut self) {
        self.bucket.runtime.block_on(self.sending.shutdown());
        if let Some(id) = &self.id
            && let Err(error) = self.bucket.abort_upload(&self.file, id)
        {
            eprintln!("Could not remove the parts of {}, which the next backup will do: {error}", self.file);
        }
    }
}

type Body = BoxStream<'static, object_store::Result<Vec<u8>>>;

fn body_of(response: object_store::GetResult) -> Body {
    response.into_stream().map_ok(Vec::from).boxed()
}

struct Download<'b> {
    bucket: &'b Bucket,
    path: Path,
    object: ObjectMeta,
    /// `None` after a cut.
    body: Option<Body>,
    /// How much has arrived.
    offset: u64,
    piece: Cursor<Vec<u8>>,
}

impl Download<'_> {
    async fn next_piece(&mut self) -> Result<Vec<u8>> {
        let Client { store, retries, .. } = &*self.bucket.client;
        let mut attempts = retries.attempts();
        loop {
            let piece = async {
                let mut body = match self.body.take() {
                    Some(body) => body,
                    None => {
                        let (range, if_match) = (Some(GetRange::Offset(self.offset)), self.object.e_tag.clone());
                        body_of(store.get_opts(&self.path, GetOptions { range, if_match, ..Default::default() }).await?)
                    }
                };
                Ok(body.try_next().await?.map(|piece| (piece, body)))
            };
            match attempts.once(piece).await? {
                Some(Some((piece, body))) => {
                    (self.body, self.offset) = (Some(body), self.offset + piece.len() as u64);
                    return Ok(piece);
                }
                Some(None) => attempts.pause_after("the answer ended early").await?,
                None => {}
            }
        }
    }
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.position() == self.piece.get_ref().len() as u64 && self.offset < self.object.size {
            let bucket = self.bucket;
            self.piece = Cursor::new(bucket.wait(self.next_piece()).map_err(io::Error::other)?);
        }
        self.piece.read(buffer)
    }
}
