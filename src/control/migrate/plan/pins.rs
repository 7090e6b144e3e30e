//! The next layout for a request that changes one pin and leaves the others.

use super::goal::{self, Goal};
use super::spread;
use crate::control::error::ControlError;
use crate::control::migrate::request::AddPin;
use crate::topology::{Algorithm, IfExists, Layout, Pin, PinAddition, Topology};

pub fn add(topology: &Topology, request: &AddPin) -> Result<Goal, ControlError> {
    let AddPin { name, db, keys, except, before, to, .. } = request.clone();
    let layout = &topology.layout;
    let pin = Pin { name: name.clone(), db, keys, except };
    goal::check_pins(std::slice::from_ref(&pin))?;
    let (if_exists, verb) = match (request.extend, request.replace, require(layout, &name).is_ok()) {
        (true, true, _) => {
            return Err(ControlError::Malformed("give `extend` or `replace`, not both".to_owned()));
        }
        (.., false) => (IfExists::Refuse, "add"),
        (true, ..) => (IfExists::Extend, "extend"),
        (_, true, _) => (IfExists::Replace, "replace"),
        _ => {
            return Err(ControlError::Conflict(format!(
                "there is a pin {name:?} already; give it these keys too with --extend (\"extend\": true), or only \
                 these with --replace (\"replace\": true)"
            )));
        }
    };
    before.iter().try_for_each(|other| require(layout, other))?;
    let mut next =
        Layout { pins: PinAddition { pin, if_exists, before }.apply(&layout.pins), ..layout.clone() };
    match to {
        Some(shard) => place(topology, &mut next, &name, &shard)?,
        None => spread::new_pins(layout, &mut next),
    }
    Ok(Goal { kind: "placement", summary: format!("{verb} the pin {name:?}"), next, joining: None })
}

pub fn remove(topology: &Topology, name: &str) -> Result<Goal, ControlError> {
    require(&topology.layout, name)?;
    let mut next = topology.layout.clone();
    next.pins.retain(|pin| pin.name != name);
    Ok(Goal { kind: "placement", summary: format!("remove the pin {name:?}"), next, joining: None })
}

pub fn move_to(topology: &Topology, name: &str, shard: &str) -> Result<Goal, ControlError> {
    require(&topology.layout, name)?;
    let mut next = topology.layout.clone();
    place(topology, &mut next, name, shard)?;
    Ok(Goal { kind: "move", summary: format!("move the pin {name:?} to shard {shard}"), next, joining: None })
}

fn place(topology: &Topology, next: &mut Layout, name: &str, shard: &str) -> Result<(), ControlError> {
    let (position, slot) = (goal::position_of(topology, shard)?, next.slot_of_pin(name));
    if next.placement.algorithm != Algorithm::Slots {
        return Err(ControlError::Conflict(
            "on a ring a pin lies where its name hashes to; to choose its shard, convert with `keyway placement slots`".to_owned(),
        ));
    }
    spread::give(&mut next.shares, slot, position);
    Ok(())
}

fn require(layout: &Layout, name: &str) -> Result<(), ControlError> {
    let unknown =
        || ControlError::NotFound(format!("there is no pin {name:?}; `keyway pin list` shows them"));
    layout.pins.iter().any(|pin| pin.name == name).then_some(()).ok_or_else(unknown)
}
