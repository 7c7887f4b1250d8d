//! Connections to a single node, to the primary that Sentinel names, or to a cluster.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use redis::cluster::{ClusterClient, ClusterConfig, ClusterConnection, cluster_pipe};
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo, SingleNodeRoutingInfo};
use redis::io::tcp::TcpSettings;
use redis::{
    Client, Cmd, ConnectionAddr, ConnectionInfo, ConnectionLike, ErrorKind, IntoConnectionInfo, RedisConnectionInfo,
    RedisError, RedisResult, TlsCertificates, Value,
};

use super::address::{Address, Credentials, Topology, host_and_port};
use super::commands;
use crate::watchdog::Watchdog;
use crate::{Cursor, Key, Page};

/// Few, because the runner has to get back to Kafka. It tries again by itself.
const CLUSTER_RETRIES: u32 = 2;

pub(super) struct Connector {
    pub address: Address,
    pub sentinel_credentials: Credentials,
    pub certificates: TlsCertificates,
    pub timeout: Duration,
}

pub(super) enum Connection {
    Node(Box<redis::Connection>),
    Cluster {
        cluster: Arc<Mutex<ClusterConnection>>,
        watchdog: Watchdog,
        /// The longest that a batch may take.
        limit: Duration,
    },
}

impl Connector {
    pub fn connect(&self) -> RedisResult<Connection> {
        match &self.address.topology {
            Topology::Single => self.data_node(&self.address.hosts[0]).map(|node| Connection::Node(Box::new(node))),
            Topology::Sentinel { master } => self.primary(master).map(|node| Connection::Node(Box::new(node))),
            Topology::Cluster => Ok(Connection::Cluster {
                cluster: Arc::new(self.cluster()?.into()),
                watchdog: Watchdog::start()?,
                limit: (1 + CLUSTER_RETRIES) * self.timeout,
            }),
        }
    }

    fn info(&self, (host, port): &(String, u16), login: &Credentials, database: i64) -> RedisResult<ConnectionInfo> {
        let host = host.clone();
        let port = *port;
        let address = match self.address.tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        let mut settings = RedisConnectionInfo::default().set_db(database).set_skip_set_lib_name();
        if let Some(username) = &login.username {
            settings = settings.set_username(username);
        }
        if let Some(password) = &login.password {
            settings = settings.set_password(password);
        }
        Ok(address.into_connection_info()?.set_redis_settings(settings).set_tcp_settings(tcp_settings()))
    }

    fn node(&self, info: ConnectionInfo) -> RedisResult<redis::Connection> {
        let client = match self.address.tls {
            true => Client::build_with_tls(info, self.certificates.clone())?,
            false => Client::open(info)?,
        };
        let connection = client.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        Ok(connection)
    }

    fn data_node(&self, host: &(String, u16)) -> RedisResult<redis::Connection> {
        self.node(self.info(host, &self.address.credentials, self.address.database)?)
    }

    /// The crate's own Sentinel client has no timeouts, so one frozen sentinel would stop a service for good.
    fn primary(&self, master: &str) -> RedisResult<redis::Connection> {
        let mut last_error = RedisError::from((ErrorKind::Client, "no sentinel is named"));
        for sentinel in &self.address.hosts {
            match self.primary_named_by(sentinel, master) {
                Ok(connection) => return Ok(connection),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }

    fn primary_named_by(&self, sentinel: &(String, u16), master: &str) -> RedisResult<redis::Connection> {
        let mut sentinel = self.node(self.info(sentinel, &self.sentinel_credentials, 0)?)?;
        let host: Option<(String, u16)> =
            redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(master).query(&mut sentinel)?;
        let mut primary =
            self.data_node(&host.ok_or((ErrorKind::Client, "Sentinel does not know the master's name"))?)?;
        let role: Vec<Value> = redis::cmd("ROLE").query(&mut primary)?;
        match role.first() {
            Some(Value::BulkString(role)) if role == b"master" => Ok(primary),
            _ => Err((ErrorKind::Client, "the node that Sentinel names is not a primary yet").into()),
        }
    }

    fn cluster(&self) -> RedisResult<ClusterConnection> {
        let nodes = self.address.hosts.iter().map(|host| self.info(host, &self.address.credentials, 0));
        let mut builder = ClusterClient::builder(nodes.collect::<RedisResult<Vec<_>>>()?)
            .retries(CLUSTER_RETRIES)
            .min_retry_wait(20)
            .max_retry_wait(100)
            .connection_timeout(self.timeout)
            .tcp_settings(tcp_settings());
        if self.address.tls {
            builder = builder.certs(self.certificates.clone());
        }
        let timeouts = ClusterConfig::new().set_connection_timeout(self.timeout).set_response_timeout(self.timeout);
        let cluster = builder.build()?.get_connection_with_config(timeouts)?;
        cluster.set_write_timeout(Some(self.timeout))?;
        Ok(cluster)
    }
}

fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

/// While slots move between nodes a pipeline fails, since it follows no redirection. The commands are then sent one by
/// one.
fn send_to_cluster(cluster: &mut ClusterConnection, commands: &[Cmd]) -> RedisResult<Vec<Value>> {
    let mut pipeline = cluster_pipe();
    for command in commands {
        pipeline.add_command(command.clone());
    }
    match pipeline.query(cluster) {
        Err(error) if !error.is_io_error() => {
            commands.iter().map(|command| cluster.req_command(command)?.extract_error()).collect()
        }
        outcome => outcome,
    }
}

impl Connection {
    /// One round trip to each node concerned.
    ///
    /// The crate's pipelines read on after a timeout, so a frozen server would cost one timeout for each command.
    pub fn send(&mut self, commands: impl ExactSizeIterator<Item = Cmd>) -> RedisResult<Vec<Value>> {
        match self {
            Self::Node(node) => {
                let count = commands.len();
                let mut packed = Vec::new();
                commands.for_each(|command| command.write_packed_command(&mut packed));
                node.send_packed_command(&packed)?;
                (0..count).map(|_| node.recv_response()).collect()
            }
            Self::Cluster { cluster, watchdog, limit } => {
                let cluster = cluster.clone();
                let commands = Vec::from_iter(commands);
                let send =
                    move || send_to_cluster(&mut cluster.lock().unwrap_or_else(PoisonError::into_inner), &commands);
                watchdog.call(*limit, send).ok_or(std::io::Error::from(std::io::ErrorKind::TimedOut))?
            }
        }
    }

    /// The `INFO` text of each primary.
    pub fn info(&mut self) -> RedisResult<Vec<String>> {
        let command = redis::cmd("INFO");
        match self {
            Self::Node(node) => Ok(vec![command.query(node.as_mut())?]),
            Self::Cluster { cluster, .. } => {
                let by_node = ask_primaries(&mut cluster.lock().unwrap_or_else(PoisonError::into_inner), &command)?;
                Ok(by_node.into_values().collect())
            }
        }
    }

    /// On all primaries together.
    pub fn key_count(&mut self) -> RedisResult<u64> {
        let command = redis::cmd("DBSIZE");
        match self {
            Self::Node(node) => command.query(node.as_mut()),
            Self::Cluster { cluster, .. } => {
                command.query(&mut *cluster.lock().unwrap_or_else(PoisonError::into_inner))
            }
        }
    }

    /// A cluster's primaries are scanned one after another.
    pub fn scan(&mut self, prefix: &Key, cursor: Cursor) -> RedisResult<Page> {
        let command = commands::scan(prefix, cursor.position);
        let (reply, node_count) = match self {
            Self::Node(node) => (command.query(node.as_mut())?, 1),
            Self::Cluster { cluster, .. } => {
                let mut cluster = cluster.lock().unwrap_or_else(PoisonError::into_inner);
                let primaries = ask_primaries(&mut cluster, &redis::cmd("PING"))?;
                let address = primaries.keys().nth(cursor.node).and_then(|address| host_and_port(address, 0).ok());
                let (host, port) = address.ok_or((ErrorKind::Client, "the cluster's primaries have changed"))?;
                let routing = RoutingInfo::SingleNode(SingleNodeRoutingInfo::ByAddress { host, port });
                (cluster.route_command(&command, routing)?.extract_error()?, primaries.len())
            }
        };
        let (position, keys): (u64, Vec<Vec<u8>>) = redis::from_redis_value(reply)?;
        // The keys of other programs need not be text.
        let keys = keys.iter().map(|key| Key(String::from_utf8_lossy(key).into())).collect();
        let next = Cursor { node: cursor.node + usize::from(position == 0), position };
        Ok(Page { keys, next: (next.node < node_count).then_some(next) })
    }
}

/// Each primary's reply, by its address.
fn ask_primaries(cluster: &mut ClusterConnection, command: &Cmd) -> RedisResult<BTreeMap<String, String>> {
    let routing = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
    Ok(redis::from_redis_value(cluster.route_command(command, routing)?)?)
}
