//! Holds what the clients were told against what the nodes have. Each failure starts with the name
//! of the promise that it breaks.

use std::collections::BTreeMap;

use super::client::{Client, Exchange, Operation};
use crate::resp::Value;

#[derive(Debug, PartialEq)]
enum Outcome {
    Applied,
    Refused,
    Unknown,
}

impl Exchange {
    fn written_keys(&self) -> &[String] {
        match &self.operation {
            Operation::Write(keys) => keys,
            Operation::Transaction(key) => std::slice::from_ref(key),
            _ => &[],
        }
    }

    fn outcome(&self) -> Outcome {
        let Some((Value::Error(error), _)) = &self.reply else {
            return if self.reply.is_some() { Outcome::Applied } else { Outcome::Unknown };
        };
        // A split write is atomic per shard only, so one node's own error says nothing of the others.
        let is_split = self.written_keys().len() > 1 && !error.starts_with("CLUSTERDOWN");
        if is_split || error.starts_with("ERR outcome unknown") { Outcome::Unknown } else { Outcome::Refused }
    }

    /// The values that it read, after checking that its reply is its own.
    fn values(&self) -> Vec<(&String, &Value)> {
        let number = i64::from(self.number);
        let Some((reply, _)) = self.reply.as_ref().filter(|_| self.outcome() == Outcome::Applied) else {
            return Vec::new();
        };
        match (&self.operation, reply.items()) {
            (Operation::Read(keys), []) if keys.len() == 1 => vec![(&keys[0], reply)],
            (Operation::Read(keys), values) if keys.len() == values.len() => {
                keys.iter().zip(values).collect()
            }
            (Operation::Transaction(key), [own, value]) if own.as_integer() == Some(number) => {
                vec![(key, value)]
            }
            (Operation::Write(keys), _) if keys.len() > 1 && reply.as_str() == Some("OK") => Vec::new(),
            (Operation::Write(_) | Operation::Echo, _) if reply.as_integer() == Some(number) => Vec::new(),
            (Operation::Block(_), _) if *reply == Value::Null => Vec::new(),
            _ => panic!("order: the reply is another request's in {self:?}"),
        }
    }
}

/// `stored` has each key as its owner holds it.
pub fn check(clients: &[Client], stored: &BTreeMap<String, Vec<u32>>) {
    let exchanges: BTreeMap<_, _> = clients
        .iter()
        .flat_map(|client| &client.exchanges)
        .map(|exchange| (exchange.number, exchange))
        .collect();
    for exchange in exchanges.values() {
        for key in exchange.written_keys() {
            let times = stored.get(key).into_iter().flatten().filter(|&&own| own == exchange.number).count();
            assert!(times <= 1, "at most once: {key} has {times} of {exchange:?}");
            assert!(
                times == 1 || exchange.outcome() != Outcome::Applied,
                "lost write: {key} lacks {exchange:?}"
            );
            assert!(
                times == 0 || exchange.outcome() != Outcome::Refused,
                "refused write: {key} has {exchange:?}"
            );
        }
    }
    for (key, numbers) in stored {
        let mut latest_sent = None;
        for write in numbers.iter().map(|number| exchanges[number]) {
            let answered = write.reply.as_ref().map(|(_, at)| *at);
            assert!(
                answered.is_none() || latest_sent <= answered,
                "stale write: {write:?} reached {key} after one that was sent after its reply"
            );
            latest_sent = latest_sent.max(Some(write.sent));
        }
    }
    clients.iter().for_each(|client| check_order(client, stored));
}

/// One client's commands on a key run in the order sent.
fn check_order(client: &Client, stored: &BTreeMap<String, Vec<u32>>) {
    let is_own = |number: &u32| client.exchanges.iter().any(|exchange| exchange.number == *number);
    for (key, numbers) in stored {
        assert!(numbers.iter().copied().filter(is_own).is_sorted(), "order: {key} is {numbers:?}");
    }
    for (position, read) in client.exchanges.iter().enumerate() {
        for (key, value) in read.values() {
            let mut words = value.as_str().unwrap_or_default().split_whitespace();
            assert_eq!(words.next(), Some(key.as_str()), "order: the value is another key's in {read:?}");
            let seen: Vec<u32> = words.map(|word| word.parse().unwrap()).collect();
            let later = seen.iter().find(|number| is_own(number) && **number > read.number);
            assert!(later.is_none(), "order: {read:?} saw its client's later write");
            for write in
                client.exchanges[..position].iter().filter(|write| write.written_keys().contains(key))
            {
                let must_see = write.outcome() == Outcome::Applied;
                assert!(!must_see || seen.contains(&write.number), "order: {read:?} missed {write:?}");
            }
        }
    }
}
