//! The messages between proxies as bytes. A frame is a length and a batch of them; an empty one is a heartbeat.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};

use crate::hub::locks::{Claim, ClaimId, PeerMessage, Rank, Scope};
use crate::journal::{Owner, ProgramId};

const HELD: u8 = 0;
const CLAIM: u8 = 1;
const GRANT: u8 = 2;
const RELEASE: u8 = 3;

const IN_TURN: u8 = 0;
const AHEAD: u8 = 1;
const NEXT: u8 = 2;

const KEYS: u8 = 0;
const EVERYTHING: u8 = 1;
const PAUSE: u8 = 2;
const RECOVERY: u8 = 3;

/// No clock gets this far, and it leaves room to count on.
const MAX_TIME: u64 = 1 << 62;

pub fn encode(out: &mut Vec<u8>, message: &PeerMessage) {
    match message {
        PeerMessage::Held { time, claims } => {
            out.put_u8(HELD);
            out.put_u64(*time);
            out.put_u32(claims.len() as u32);
            for (claim, has_started) in claims {
                put_claim(out, claim);
                out.put_u8((*has_started).into());
            }
        }
        PeerMessage::Claim(claim) => {
            out.put_u8(CLAIM);
            put_claim(out, claim);
        }
        PeerMessage::Grant(id) => {
            out.put_u8(GRANT);
            put_id(out, *id);
        }
        PeerMessage::Release(id) => {
            out.put_u8(RELEASE);
            put_id(out, *id);
        }
    }
}

/// `None` unless the whole frame is well-formed.
pub fn decode(mut frame: Bytes) -> Option<Vec<PeerMessage>> {
    let (input, mut messages) = (&mut frame, Vec::new());
    while let Ok(kind) = input.try_get_u8() {
        messages.push(match kind {
            HELD => PeerMessage::Held {
                time: time(input)?,
                claims: list(input, |input| Some((claim(input)?, flag(input)?)))?,
            },
            CLAIM => PeerMessage::Claim(claim(input)?),
            GRANT => PeerMessage::Grant(id(input)?),
            RELEASE => PeerMessage::Release(id(input)?),
            _ => return None,
        });
    }
    Some(messages)
}

fn put_claim(out: &mut Vec<u8>, claim: &Claim) {
    put_id(out, claim.id);
    put_program(out, claim.program);
    out.put_u8(claim.runs_script.into());
    match &claim.scope {
        Scope::Keys(keys) => {
            out.put_u8(KEYS);
            out.put_u32(keys.len() as u32);
            for (db, name) in keys {
                out.put_u32(*db);
                out.put_u32(name.len() as u32);
                out.put_slice(name);
            }
        }
        Scope::Everything => out.put_u8(EVERYTHING),
        Scope::Pause => out.put_u8(PAUSE),
        Scope::Recovery(program) => {
            out.put_u8(RECOVERY);
            put_program(out, *program);
        }
    }
}

fn claim(input: &mut Bytes) -> Option<Arc<Claim>> {
    let key = |input: &mut Bytes| {
        let (db, length) = (input.try_get_u32().ok()?, input.try_get_u32().ok()? as usize);
        (length <= input.len()).then(|| (db, input.split_to(length)))
    };
    let (id, own, runs_script) = (id(input)?, program(input)?, flag(input)?);
    let scope = match input.try_get_u8().ok()? {
        KEYS => Scope::Keys(list(input, key)?),
        EVERYTHING => Scope::Everything,
        PAUSE => Scope::Pause,
        RECOVERY => Scope::Recovery(program(input)?),
        _ => return None,
    };
    Some(Arc::new(Claim { id, program: own, scope, runs_script }))
}

fn put_id(out: &mut Vec<u8>, id: ClaimId) {
    out.put_u8(match id.rank {
        Rank::InTurn => IN_TURN,
        Rank::Ahead => AHEAD,
        Rank::Next => NEXT,
    });
    out.put_u64(id.time);
    out.put_u64(id.owner.0);
}

fn id(input: &mut Bytes) -> Option<ClaimId> {
    let rank = match input.try_get_u8().ok()? {
        IN_TURN => Rank::InTurn,
        AHEAD => Rank::Ahead,
        NEXT => Rank::Next,
        _ => return None,
    };
    Some(ClaimId { rank, time: time(input)?, owner: Owner(input.try_get_u64().ok()?) })
}

fn put_program(out: &mut Vec<u8>, program: ProgramId) {
    out.put_u64(program.owner.0);
    out.put_u64(program.serial);
}

fn program(input: &mut Bytes) -> Option<ProgramId> {
    Some(ProgramId { owner: Owner(input.try_get_u64().ok()?), serial: input.try_get_u64().ok()? })
}

fn time(input: &mut Bytes) -> Option<u64> {
    input.try_get_u64().ok().filter(|&time| time < MAX_TIME)
}

fn flag(input: &mut Bytes) -> Option<bool> {
    input.try_get_u8().ok().map(|byte| byte != 0)
}

fn list<T>(input: &mut Bytes, item: impl Fn(&mut Bytes) -> Option<T>) -> Option<Vec<T>> {
    (0..input.try_get_u32().ok()?).map(|_| item(input)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_come_back_as_they_were_and_a_cut_one_not_at_all() {
        let id = ClaimId { rank: Rank::Ahead, time: 7, owner: Owner(u64::MAX) };
        let program = ProgramId { owner: Owner(3), serial: 4 };
        let claim = |scope| Arc::new(Claim { id, program, scope, runs_script: true });
        let keys = Scope::Keys(vec![(0, Bytes::new()), (15, Bytes::from_static(b"\0key"))]);
        let scopes = [Scope::Everything, Scope::Pause, Scope::Recovery(program)];
        for message in [
            PeerMessage::Held { time: 9, claims: scopes.map(|scope| (claim(scope), true)).into() },
            PeerMessage::Claim(claim(keys)),
            PeerMessage::Grant(ClaimId { rank: Rank::Next, ..id }),
            PeerMessage::Release(ClaimId { rank: Rank::InTurn, ..id }),
        ] {
            let mut bytes = Vec::new();
            encode(&mut bytes, &message);
            assert_eq!(decode(bytes.repeat(2).into()), Some(vec![message; 2]));
            assert!((1..bytes.len()).all(|end| decode(Bytes::copy_from_slice(&bytes[..end])).is_none()));
        }
    }
}
