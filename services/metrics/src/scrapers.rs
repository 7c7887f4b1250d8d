//! Remembers which series each Prometheus server has been shown.

use std::net::IpAddr;

const MAX_SCRAPERS: usize = 16;

#[derive(Default)]
pub struct Scrapers {
    /// Scrapes so far, by all servers. A series notes this when it begins.
    pub scrapes: u64,
    /// Each server with the count after its last scrape, least recent first.
    recent: Vec<(IpAddr, u64)>,
}

impl Scrapers {
    /// Counts a scrape. Series that began at the returned count or later are new to this server.
    ///
    /// An unknown address may be a known server that has moved, which would take a zero for a reset and count the
    /// total again. So only what no server has seen is new to it.
    pub fn scrape(&mut self, server: IpAddr) -> u64 {
        let known = self.recent.iter().position(|(address, _)| *address == server);
        let new_from = known.map_or(self.scrapes, |index| self.recent.remove(index).1);
        if self.recent.len() == MAX_SCRAPERS {
            self.recent.remove(0);
        }
        self.scrapes += 1;
        self.recent.push((server, self.scrapes));
        new_from
    }
}
