//! What one proxy tells the rest of its fleet.

use serde::{Deserialize, Serialize};

use super::peers::LinkReport;
use crate::hub::SettingsByName;
use crate::topology::{Address, Epoch, ShardId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: String,
    pub admin: Address,
    /// The version of the record that all its workers have settled on.
    pub settled: u64,
    /// The epoch of that record.
    pub epoch: Epoch,
    /// Only for the masters that it finds something wrong with.
    pub votes: Vec<Vote>,
    /// What its clients have set on the nodes, until the record has it.
    #[serde(default, skip_serializing_if = "SettingsByName::is_empty")]
    pub node_settings: SettingsByName,
    /// The latest format of the record that it reads. The first release does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads_format: Option<u32>,
    #[serde(default, skip_serializing_if = "LinkReport::is_empty")]
    pub links: LinkReport,
}

/// One proxy's opinion of one master.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub shard: ShardId,
    /// Ties the vote to a master, so that it cannot count against the next one.
    pub master_since: Epoch,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Down,
    /// Silent, but this proxy has sent it a script that may be the reason.
    Busy,
}
