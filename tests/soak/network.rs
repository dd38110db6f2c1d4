//! Where the homes are: all on loopback, or each in a house behind a router.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use fastrand::Rng;

use crate::cluster::*;
use crate::internet::{Internet, Router};

/// The nodes' routers. The founder can be dialled, and so relays.
const ROUTERS: [Router; 5] = [
    Router::Open,
    Router::Cone,
    Router::Symmetric,
    Router::Double,
    Router::Bare,
];
pub const NODES: usize = ROUTERS.len();

/// `None` is loopback.
pub struct Network(Option<Internet>);

impl Network {
    pub fn new(has_routers: bool) -> Self {
        Self(has_routers.then(|| Internet::new(Duration::ZERO).unwrap()))
    }

    pub fn start_ring(&mut self, flags: &[&str]) -> Cluster {
        if self.0.is_none() {
            return Cluster::with_flags(NODES, flags);
        }
        let mut cluster = Cluster { nodes: Vec::new() };
        for router in ROUTERS {
            let ticket = (router != Router::Open).then(|| cluster.invite(&[]));
            let join = ticket.iter().flat_map(|ticket| ["--join", ticket]);
            let flags = Vec::from_iter(join.chain(flags.iter().copied()));
            let address = ([0, 0, 0, 0], 7420).into();
            let node = Node::start_at(self.home(router), address, &flags);
            cluster.nodes.push(node);
        }
        cluster.wait_settled();
        cluster
    }

    pub fn add_client(&mut self, cluster: &Cluster) -> Home {
        let home = self.home(Router::Cone);
        home.ok(&["join", &cluster.invite(&["--client"])]);
        home
    }

    /// Has a node's router forget its flows or get a new address, and says which.
    pub fn disturb(&self, rng: &mut Rng) -> Option<&'static str> {
        let (internet, house) = (self.0.as_ref()?, rng.usize(1..NODES));
        let is_moved = rng.bool();
        if is_moved {
            (internet.set_outside_address(house, rng.usize(2..=14))).unwrap();
        }
        internet.flush(house).unwrap();
        Some(if is_moved {
            "routers given a new address"
        } else {
            "routers made to forget their flows"
        })
    }

    /// A home whose commands run in a new house. They keep their process ids, for the gauges and kills.
    fn home(&mut self, router: Router) -> Home {
        let mut home = Home::new();
        if let Some(internet) = &mut self.0 {
            let machine = internet.add_house(router).unwrap();
            let command = internet.command(machine, &home.binary);
            let words = [command.get_program()]
                .into_iter()
                .chain(command.get_args());
            let quoted =
                words.map(|it| format!("'{}' ", it.to_str().unwrap().replace('\'', r"'\''")));
            let script = format!("#!/bin/sh\nexec {}\"$@\"\n", String::from_iter(quoted));
            home.binary = home.write("dhtfs", script.as_bytes());
            fs::set_permissions(&home.binary, Permissions::from_mode(0o755)).unwrap();
        }
        home
    }
}
