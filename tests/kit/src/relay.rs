//! Stands before a lone broker, and makes it refuse a producer's first batch, as it does while a partition gets a leader.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

const PRODUCE_KEY: [u8; 2] = [0, 0];

pub struct Relay(Arc<Route>);

struct Route {
    own: SocketAddr,
    broker: SocketAddr,
    topic: String,
    has_refused: AtomicBool,
    is_closed: AtomicBool,
}

impl Relay {
    /// The first batch for `topic` is held until a second one is behind it. The broker gets both, and stores the second.
    pub fn refusing_first_batch(broker: &str, topic: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let route = Arc::new(Route {
            own: listener.local_addr().unwrap(),
            broker: broker.parse().unwrap(),
            topic: topic.into(),
            has_refused: AtomicBool::default(),
            is_closed: AtomicBool::default(),
        });
        let relay = Self(route.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !route.is_closed.load(Ordering::Relaxed)) {
                let route = route.clone();
                thread::spawn(move || route.serve(&client));
            }
        });
        relay
    }

    pub fn address(&self) -> String {
        self.0.own.to_string()
    }

    pub fn has_refused(&self) -> bool {
        self.0.has_refused()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.is_closed.store(true, Ordering::Relaxed);
        // This wakes the listener.
        let _ = TcpStream::connect(self.0.own);
    }
}

impl Route {
    fn serve(&self, client: &TcpStream) -> io::Result<()> {
        let broker = TcpStream::connect(self.broker)?;
        thread::scope(|scope| {
            scope.spawn(|| self.pass_responses(&broker, client).or_else(|_| client.shutdown(Shutdown::Both)));
            self.pass_requests(client, &broker).or_else(|_| broker.shutdown(Shutdown::Both))
        })
    }

    fn pass_requests(&self, client: &TcpStream, mut broker: &TcpStream) -> io::Result<()> {
        loop {
            let mut requests = vec![read_frame(client)?];
            if let Some(name) = self.topic_in(&requests[0]).filter(|_| !self.has_refused()) {
                // The broker knows no such topic, and clients take that for an error that will pass.
                requests[0][name] = b'_';
                while requests.last().and_then(|request| self.topic_in(request)).is_none() {
                    requests.push(read_frame(client)?);
                }
                self.has_refused.store(true, Ordering::Relaxed);
            }
            broker.write_all(&requests.concat())?;
        }
    }

    /// Clients go on at the address that the broker gives for itself, so that becomes the relay's.
    fn pass_responses(&self, broker: &TcpStream, mut client: &TcpStream) -> io::Result<()> {
        let [theirs, ours] = [self.broker, self.own]
            .map(|address| [address.ip().to_string().as_bytes(), &i32::from(address.port()).to_be_bytes()].concat());
        loop {
            let mut response = read_frame(broker)?;
            while let Some(at) = find(&response, &theirs) {
                response[at..at + ours.len()].copy_from_slice(&ours);
            }
            client.write_all(&response)?;
        }
    }

    fn has_refused(&self) -> bool {
        self.has_refused.load(Ordering::Relaxed)
    }

    fn topic_in(&self, request: &[u8]) -> Option<usize> {
        (request[4..6] == PRODUCE_KEY).then(|| find(request, self.topic.as_bytes()))?
    }
}

fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window == wanted)
}

/// One request or response, with the length that comes before it.
fn read_frame(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut frame = Vec::from(length);
    frame.resize(length.len() + u32::from_be_bytes(length) as usize, 0);
    stream.read_exact(&mut frame[length.len()..])?;
    Ok(frame)
}
