//! A second gRPC service on the memnodes' ports, behind the same certificates and checks: the workers of analytic queries.

use std::collections::BTreeMap;
use std::convert::Infallible;

use minuet_storage::{Error, Result};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::transport;
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

use crate::limits::{CONNECT_TIMEOUT, GUEST_CONNECTION_WINDOW_BYTES, GUEST_STREAM_WINDOW_BYTES, PROTOCOL_VERSION};
use crate::network::Network;
use crate::wire::{CLUSTER_HEADER, VERSION_HEADER};

pub type Guest = BoxCloneSyncService<Request<Body>, Response<Body>, Infallible>;
pub type Channel = BoxCloneSyncService<Request<Body>, Response<Body>, transport::Error>;

/// One process's connections to the guests of others. They are apart from its links, which bulky rows would hold up.
pub struct Channels {
    network: Network,
    cluster: u64,
    /// Connections run here, where no query's work delays their pings.
    runtime: Handle,
    open: Mutex<BTreeMap<String, Channel>>,
}

impl Channels {
    pub(crate) fn new(network: Network, cluster: u64, runtime: Handle) -> Channels {
        Channels { network, cluster, runtime, open: Mutex::default() }
    }

    /// It connects when it is used, and again after a failure.
    pub fn to(&self, address: &str) -> Result<Channel> {
        let mut open = self.open.lock();
        if let Some(channel) = open.get(address) {
            return Ok(channel.clone());
        }
        let (_context, cluster) = (self.runtime.enter(), self.cluster);
        let endpoint = self.network.endpoint(address).map_err(Error::Unavailable)?;
        let channel = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_stream_window_size(GUEST_STREAM_WINDOW_BYTES)
            .initial_connection_window_size(GUEST_CONNECTION_WINDOW_BYTES)
            .connect_with_connector_lazy(self.network.connector(address));
        let channel = Channel::new(channel.map_request(move |mut request: Request<Body>| {
            request.headers_mut().insert(VERSION_HEADER, PROTOCOL_VERSION.into());
            request.headers_mut().insert(CLUSTER_HEADER, cluster.into());
            request
        }));
        Ok(open.entry(address.into()).or_insert(channel).clone())
    }
}
