//! One database of a cluster, and the ways to connect to it.

use std::process::Command;

use crate::cluster::PORT;
use crate::{Cluster, Session, error_text};

#[derive(Clone)]
pub struct Database {
    pub cluster: Cluster,
    pub name: String,
}

impl Database {
    /// An empty database with the extension created, in a cluster of its own.
    #[expect(clippy::new_without_default, reason = "starting a server is too much for a default value")]
    pub fn new() -> Self {
        Self::with_settings(&[])
    }

    /// Like `new`, with server settings such as `("shared_preload_libraries", "cardest")`.
    pub fn with_settings(settings: &[(&str, &str)]) -> Self {
        let database = Cluster::start(settings).database("postgres");
        database.connect().run("CREATE EXTENSION cardest");
        database
    }

    pub(crate) fn existing(cluster: Cluster, name: &str) -> Self {
        Self { cluster, name: name.to_owned() }
    }

    /// Connects as the superuser, with cardest preloaded.
    #[track_caller]
    pub fn connect(&self) -> Session {
        self.connect_with("postgres", "")
    }

    /// Connects as an existing role with LOGIN, with cardest preloaded.
    #[track_caller]
    pub fn connect_as(&self, role: &str) -> Session {
        self.connect_with(role, "")
    }

    /// Connects as the superuser, with `session_preload_libraries` empty.
    #[track_caller]
    pub fn connect_unloaded(&self) -> Session {
        self.connect_with("postgres", "-c session_preload_libraries=")
    }

    /// Connects with start-up options in the syntax of `PGOPTIONS`.
    #[track_caller]
    pub fn connect_with(&self, role: &str, options: &str) -> Session {
        match self.try_connect(role, options) {
            Ok(session) => session,
            Err(error) => panic!("could not connect to {} as {role}: {}", self.name, error_text(&error)),
        }
    }

    pub fn try_connect(&self, role: &str, options: &str) -> Result<Session, postgres::Error> {
        let mut config = postgres::Config::new();
        config.host_path(self.cluster.directory()).port(PORT).dbname(&self.name).user(role).options(options);
        Session::open(config, self.cluster.clone())
    }

    /// A libpq connection string for the superuser.
    pub fn connection_string(&self) -> String {
        format!("host={} port={PORT} dbname={} user=postgres", self.cluster.directory().display(), self.name)
    }

    /// A client program such as psql, pg_dump or pgbench, set up to connect here. Run it with `output_of`.
    pub fn tool(&self, program: &str) -> Command {
        let mut command = self.cluster.tool(program);
        command.env("PGDATABASE", &self.name);
        command
    }
}
