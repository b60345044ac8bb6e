//! The shape of `rules.toml`, whose first lines explain each field.

use std::sync::LazyLock;

use serde::Deserialize;

use crate::report::{Nature, TargetInfo};

pub static RULES: LazyLock<Rules> = LazyLock::new(|| {
    toml::from_str(include_str!("rules.toml")).expect("the tests parse rules.toml")
});

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    pub cause: Vec<Cause>,
    pub idle_holder_change: Vec<Remedy>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cause {
    pub name: String,
    pub summary: String,
    pub idle_holder: Option<String>,
    pub sign: Vec<Sign>,
    pub change: Vec<Remedy>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sign {
    pub servers: Servers,
    pub nature: Option<Nature>,
    pub waiting: Option<bool>,
    pub waits: Patterns,
    pub blockers: Patterns,
    pub functions: Patterns,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Remedy {
    #[serde(default)]
    servers: Servers,
    since: Option<Vec<u32>>,
    before: Option<Vec<u32>>,
    pub action: String,
    pub price: String,
}

impl Remedy {
    /// A server of unknown version is taken for a current one.
    pub fn suits(&self, target: &TargetInfo) -> bool {
        let numbers = target
            .version
            .iter()
            .flat_map(|version| version.split(|character: char| !character.is_ascii_digit()));
        let mut version: Vec<u32> = numbers.map_while(|number| number.parse().ok()).collect();
        if version.is_empty() {
            version.push(u32::MAX);
        }
        self.servers.include(target)
            && self.since.as_ref().is_none_or(|since| version >= *since)
            && self.before.as_ref().is_none_or(|before| version < *before)
    }
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Server {
    Postgres,
    MariaDb,
    MySql,
    Generic,
}

/// Kinds of server; none stands for all.
#[derive(Default, Deserialize)]
pub struct Servers(Vec<Server>);

impl Servers {
    pub fn include(&self, target: &TargetInfo) -> bool {
        let kind = match target.kind.as_str() {
            "postgres" => Server::Postgres,
            "mariadb" => Server::MariaDb,
            "mysql" => Server::MySql,
            _ => Server::Generic,
        };
        self.0.is_empty() || self.0.contains(&kind)
    }
}

/// Names, which may begin or end with `*`.
#[derive(Default, Deserialize)]
pub struct Patterns(Vec<String>);

impl Patterns {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Case is ignored, because PostgreSQL 17 respelled `WALSync` as `WalSync`.
    pub fn matches(&self, name: &str) -> bool {
        let name = name.to_ascii_lowercase();
        // What follows a space or a dot marks an inferred name or a compiler's clone.
        let bare = name.split([' ', '.']).next().unwrap_or(&name);
        self.0.iter().any(|pattern| {
            let core = pattern.trim_matches('*').to_ascii_lowercase();
            match (pattern.starts_with('*'), pattern.ends_with('*')) {
                (true, true) => name.contains(&core),
                (true, false) => bare.ends_with(&core),
                (false, true) => name.starts_with(&core),
                (false, false) => name == core || bare == core,
            }
        })
    }
}
