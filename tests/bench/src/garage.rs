//! Three Garage nodes on loopback that fsync three copies, used through rclone.

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::Result;
use crate::peers::{Tool, name};
use crate::process::{Cost, Server, run};

const NODES: usize = 3;
const START_TRIES: usize = 100;

pub struct Garage {
    directory: PathBuf,
    endpoint: SocketAddr,
    key: String,
    secret: String,
    servers: Vec<Server>,
}

impl Garage {
    pub fn start(directory: &Path) -> Result<Self> {
        let hex = |digits| String::from_iter((0..digits).map(|_| fastrand::digit(16)));
        let mut garage = Self {
            directory: directory.to_owned(),
            endpoint: free_address()?,
            key: format!("GK{}", hex(24)),
            secret: hex(64),
            servers: Vec::new(),
        };
        let rpc_secret = hex(64);
        for node in 0..NODES {
            let own = directory.join(node.to_string());
            let rpc = free_address()?;
            let api = if node == 0 {
                garage.endpoint
            } else {
                free_address()?
            };
            let meta = own.join("meta");
            let data = own.join("data");
            let config = format!(
                "metadata_dir = {meta:?}\ndata_dir = {data:?}\ndb_engine = \"lmdb\"\n\
                 replication_factor = 3\ndata_fsync = true\nmetadata_fsync = true\n\
                 rpc_bind_addr = \"{rpc}\"\nrpc_public_addr = \"{rpc}\"\nrpc_secret = \"{rpc_secret}\"\n\
                 [s3_api]\ns3_region = \"garage\"\napi_bind_addr = \"{api}\"\n"
            );
            std::fs::write(garage.config(node), config)?;
            let server = Server::start(garage.command(node, "server").stderr(Stdio::null()))?;
            garage.servers.push(server);
        }
        for node in 0..NODES {
            garage.admin(node, "status")?;
            let name = garage.admin(node, "node id --quiet")?.text();
            let (id, _) = name.split_once('@').ok_or("Garage gave no node id")?;
            if node > 0 {
                garage.admin(0, &format!("node connect {name}"))?;
            }
            garage.admin(0, &format!("layout assign -z zone{node} -c 100G {id}"))?;
        }
        garage.admin(0, "layout apply --version 1")?;
        garage.admin(0, "bucket create bench")?;
        garage.admin(
            0,
            &format!("key import --yes {} {}", garage.key, garage.secret),
        )?;
        garage.admin(
            0,
            &format!(
                "bucket allow --read --write --owner bench --key {}",
                garage.key
            ),
        )?;
        Ok(garage)
    }

    fn config(&self, node: usize) -> PathBuf {
        self.directory.join(format!("{node}.toml"))
    }

    fn command(&self, node: usize, words: &str) -> Command {
        let mut command = Command::new("garage");
        command
            .env("RUST_LOG", "error")
            .arg("-c")
            .arg(self.config(node));
        command.args(words.split(' '));
        command
    }

    /// Repeats a command until the cluster is ready for it.
    fn admin(&self, node: usize, words: &str) -> Result<Cost> {
        for _ in 1..START_TRIES {
            match run(&mut self.command(node, words)) {
                Ok(done) => return Ok(done),
                Err(_) => std::thread::sleep(Duration::from_millis(200)),
            }
        }
        run(&mut self.command(node, words))
    }

    fn rclone(&self) -> Command {
        let mut command = Command::new("rclone");
        // Proxies and cloud settings in the environment must not send it anywhere else.
        command
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args([
            "copyto",
            "--quiet",
            "--config=",
            "--transfers=32",
            "--skip-links",
        ]);
        command.args([
            "--ignore-checksum",
            "--s3-disable-checksum",
            "--s3-no-check-bucket",
        ]);
        command.args(["--s3-provider=Other", "--s3-region=garage"]);
        command.arg(format!("--s3-endpoint=http://{}", self.endpoint));
        command.args([
            "--s3-access-key-id",
            &self.key,
            "--s3-secret-access-key",
            &self.secret,
        ]);
        command
    }
}

impl Tool for Garage {
    fn upload(&self, input: &Path, _: usize) -> Command {
        let mut command = self.rclone();
        command.arg(input).arg(":s3:bench/input");
        command
    }

    fn download(&self, input: &Path, into: &Path) -> Command {
        let mut command = self.rclone();
        command.arg(":s3:bench/input").arg(into.join(name(input)));
        command
    }

    fn one_copy(&self) -> PathBuf {
        self.directory.join("0")
    }

    fn servers(&self) -> &[Server] {
        &self.servers
    }
}

fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}
