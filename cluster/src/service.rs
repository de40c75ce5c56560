//! The serving end of the streams.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{Stream, StreamExt};
use minuet_storage::{Error, Result};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic::transport::server::{Connected, TcpIncoming};
use tonic::{Status, Streaming};
use tower::ServiceExt;

use crate::guest::Guest;
use crate::limits::{
    CLIENT_PING_INTERVAL, MAX_MESSAGE_BYTES, MAX_OPEN_REQUESTS, MAX_QUEUED_MESSAGES, PROTOCOL_VERSION, WINDOW_BYTES,
};
use crate::network::{Socket, causes};
use crate::node::Node;
use crate::wire::{self, CLUSTER_HEADER, Frames, METHOD, Response, VERSION_HEADER};

impl Node {
    pub async fn serve_tcp(self: Arc<Self>, listener: TcpListener, guest: Guest) -> Result<()> {
        self.serve(TcpIncoming::from(listener).with_nodelay(Some(true)), Some(guest)).await
    }

    /// Returns only if the replica cannot go on, as after a failure of its disk.
    pub async fn serve<S>(
        self: Arc<Self>,
        sockets: impl Stream<Item = io::Result<S>>,
        guest: Option<Guest>,
    ) -> Result<()>
    where
        S: Socket + Connected + 'static,
    {
        let failure = |error| Error::Unavailable(causes(&error));
        let mut server = Server::builder()
            .http2_keepalive_interval(Some(CLIENT_PING_INTERVAL))
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        if let Some(credentials) = &self.options.network.credentials {
            server = server.tls_config(credentials.for_server()).map_err(failure)?;
        }
        tokio::select! {
            biased;
            served = server.serve_with_incoming(Router { node: self.clone(), guest }, sockets) => served.map_err(failure),
            error = self.failure() => Err(error),
        }
    }
}

#[derive(Clone)]
struct Router {
    node: Arc<Node>,
    guest: Option<Guest>,
}

impl Service<http::Request<Body>> for Router {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let Router { node, guest } = self.clone();
        Box::pin(async move {
            Ok(match (refusal(&request, node.cluster()), guest) {
                (Some(status), _) => status.into_http(),
                (None, _) if request.uri().path() == METHOD => {
                    let mut grpc = Grpc::new(Frames).max_decoding_message_size(MAX_MESSAGE_BYTES);
                    grpc.streaming(Streams(node), request).await
                }
                (None, Some(guest)) => guest.oneshot(request).await?,
                (None, None) => Status::unimplemented("this memnode runs no queries").into_http(),
            })
        })
    }
}

fn refusal<B>(request: &http::Request<B>, cluster: Option<u64>) -> Option<Status> {
    let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or("none");
    let version = header(VERSION_HEADER);
    if version.parse() != Ok(PROTOCOL_VERSION) {
        return Some(Status::failed_precondition(format!(
            "it speaks protocol version {PROTOCOL_VERSION}, not {version}"
        )));
    }
    let is_own = cluster.is_some_and(|cluster| header(CLUSTER_HEADER).parse() == Ok(cluster));
    (request.uri().path() != METHOD && !is_own).then(|| Status::failed_precondition("it is not part of this cluster"))
}

struct Streams(Arc<Node>);

impl Service<tonic::Request<Streaming<Bytes>>> for Streams {
    type Response = tonic::Response<ReceiverStream<Result<Bytes, Status>>>;
    type Error = Status;
    type Future = Ready<Result<Self::Response, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: tonic::Request<Streaming<Bytes>>) -> Self::Future {
        let (responses, queued) = mpsc::channel(MAX_QUEUED_MESSAGES);
        tokio::spawn(answer(self.0.clone(), request.into_inner(), responses));
        ready(Ok(tonic::Response::new(ReceiverStream::new(queued))))
    }
}

async fn answer(node: Arc<Node>, mut requests: Streaming<Bytes>, responses: mpsc::Sender<Result<Bytes, Status>>) {
    let open = Arc::new(Semaphore::new(MAX_OPEN_REQUESTS));
    while let Ok(permit) = open.clone().acquire_owned().await
        && let Some(Ok(mut frame)) = requests.next().await
    {
        let (node, responses) = (node.clone(), responses.clone());
        tokio::spawn(async move {
            let framed = async {
                let number = wire::number_of(&mut frame)?;
                let response = node.handle(wire::parse(&frame)?, frame.len()).await;
                let too_large = || wire::frame(number, &Response::Refused("the response is too large".into()));
                wire::frame(number, &response).or_else(too_large)
            };
            // If the caller has gone, so has the need to answer.
            let _ = responses.send(framed.await.ok_or_else(|| Status::invalid_argument("malformed request"))).await;
            drop(permit);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_of_the_protocol_is_refused() {
        let speaking = |version: u32| http::Request::post(METHOD).header(VERSION_HEADER, version).body(()).unwrap();
        assert!(refusal(&speaking(PROTOCOL_VERSION), None).is_none());
        let status = refusal(&speaking(PROTOCOL_VERSION + 1), None).unwrap();
        assert!(status.message().contains("protocol version"), "{status}");
    }

    #[test]
    fn the_guest_serves_only_its_own_cluster() {
        let request = http::Request::post("/guest").header(VERSION_HEADER, PROTOCOL_VERSION).header(CLUSTER_HEADER, 7);
        let request = request.body(()).unwrap();
        assert_eq!([Some(7), Some(8), None].map(|own| refusal(&request, own).is_none()), [true, false, false]);
    }
}
