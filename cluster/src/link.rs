//! The calling end of a stream to one node. It connects when it is needed, and never sends a request twice.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::http::uri::PathAndQuery;

use crate::limits::{
    CONNECT_TIMEOUT, MAX_MESSAGE_BYTES, MAX_QUEUED_MESSAGES, PROTOCOL_VERSION, RECONNECT_PATIENCE, WINDOW_BYTES,
};
use crate::network::{Network, causes};
use crate::wire::{self, Frames, METHOD, Request, Response, VERSION_HEADER};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    NotSent(String),
    #[error("the connection was lost")]
    Unanswered,
    /// Nothing was done. Holds the replicas that lack room.
    #[error("no space left on the disk of {0}")]
    Stalled(String),
}

pub struct Link {
    network: Network,
    address: String,
    /// With why the try before it failed, if it did.
    connection: Mutex<Option<(Connecting, Option<String>)>>,
}

type Connecting = Shared<BoxFuture<'static, Result<Arc<Stream>, String>>>;

struct Stream {
    requests: mpsc::Sender<Bytes>,
    waiting: Arc<Waiting>,
    last_number: AtomicU64,
    reader: AbortHandle,
}

/// `None` once the stream has ended.
type Waiting = Mutex<Option<BTreeMap<u64, oneshot::Sender<Bytes>>>>;

impl Link {
    pub fn new(network: &Network, address: &str) -> Link {
        Link { network: network.clone(), address: address.into(), connection: Mutex::default() }
    }

    pub async fn call(&self, request: &Request) -> Result<Response, Failure> {
        let not_sent = |reason: &str| Failure::NotSent(format!("{}: {reason}", self.address));
        let stream = self.stream().await.map_err(|reason| not_sent(&reason))?;
        let (number, (answer, answered)) = (stream.last_number.fetch_add(1, Relaxed), oneshot::channel());
        let frame = wire::frame(number, request).ok_or_else(|| not_sent("the request is too large"))?;
        stream.waiting.lock().as_mut().ok_or_else(|| not_sent("the connection was lost"))?.insert(number, answer);
        let _entry = Entry(&stream.waiting, number);
        stream.requests.send(frame).await.map_err(|_| not_sent("the connection was lost"))?;
        let body = answered.await.map_err(|_| Failure::Unanswered)?;
        match wire::parse(&body).ok_or(Failure::Unanswered)? {
            Response::Misdirected(reason) => Err(not_sent(&reason)),
            Response::Stalled(replicas) => Err(Failure::Stalled(replicas)),
            response => Ok(response),
        }
    }

    async fn stream(&self) -> Result<Arc<Stream>, String> {
        let (connecting, trouble) = {
            let mut connection = self.connection.lock();
            let trouble = match connection.as_ref().and_then(|(connecting, _)| connecting.peek()) {
                Some(Ok(stream)) if stream.waiting.lock().is_some() => return Ok(stream.clone()),
                Some(Ok(_)) => Some("the connection was lost".to_owned()),
                Some(Err(reason)) => Some(reason.clone()),
                None => None,
            };
            connection.take_if(|_| trouble.is_some());
            connection.get_or_insert_with(|| (self.connect(), trouble)).clone()
        };
        let Some(trouble) = trouble else { return connecting.await };
        timeout(RECONNECT_PATIENCE, connecting).await.unwrap_or(Err(trouble))
    }

    /// It goes on though no caller waits, as Raft's callers wait less long than a handshake can take.
    fn connect(&self) -> Connecting {
        let opening = timeout(CONNECT_TIMEOUT, open(self.network.clone(), self.address.clone()));
        let connecting = opening.map(|opened| opened.unwrap_or(Err("it does not answer".into()))).boxed().shared();
        tokio::spawn(connecting.clone());
        connecting
    }
}

async fn open(network: Network, address: String) -> Result<Arc<Stream>, String> {
    let endpoint = network.endpoint(&address)?;
    let endpoint = endpoint.initial_stream_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
    let channel = endpoint.connect_with_connector(network.connector(&address)).await;
    let mut grpc =
        tonic::client::Grpc::new(channel.map_err(|error| causes(&error))?).max_decoding_message_size(MAX_MESSAGE_BYTES);
    grpc.ready().await.map_err(|error| causes(&error))?;

    let (requests, queued) = mpsc::channel(MAX_QUEUED_MESSAGES);
    let mut request = tonic::Request::new(ReceiverStream::new(queued));
    request.metadata_mut().insert(VERSION_HEADER, PROTOCOL_VERSION.into());
    let refusal =
        |status: tonic::Status| std::error::Error::source(&status).map_or_else(|| status.message().into(), causes);
    let mut responses =
        grpc.streaming(request, PathAndQuery::from_static(METHOD), Frames).await.map_err(refusal)?.into_inner();
    let waiting: Arc<Waiting> = Arc::new(Mutex::new(Some(BTreeMap::new())));
    let callers = waiting.clone();
    let reader = tokio::spawn(async move {
        while let Ok(Some(mut frame)) = responses.message().await {
            let caller = wire::number_of(&mut frame).and_then(|number| callers.lock().as_mut()?.remove(&number));
            caller.map(|caller| caller.send(frame));
        }
        callers.lock().take();
        drop(grpc);
    });
    Ok(Arc::new(Stream { requests, waiting, last_number: 0.into(), reader: reader.abort_handle() }))
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

/// Forgets a request whose caller has stopped waiting.
struct Entry<'a>(&'a Waiting, u64);

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.0.lock().as_mut().map(|waiting| waiting.remove(&self.1));
    }
}
