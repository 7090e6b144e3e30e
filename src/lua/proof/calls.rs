//! What a call does to the facts, for each thing that can be called.

use super::facts::{Builtin, Entries, Facts, List, Value, Values, unknown};
use super::{Argument, CallSite, Unproven};

impl Facts {
    /// `is_call` is false while a library is being loaded.
    pub fn call(&mut self, callees: &Values, arguments: &List, is_call: bool) -> Result<List, Unproven> {
        let mut results = List::default();
        for callee in callees {
            results.join(&match callee {
                &Value::Function(site) => {
                    self.has_grown |= !self.functions.contains_key(&site);
                    let function = self.functions.entry(site).or_default();
                    self.has_grown |= function.arguments.join(arguments);
                    function.results.clone()
                }
                &Value::Builtin(builtin) => self.call_builtin(builtin, arguments, is_call)?,
                Value::Unknown => {
                    self.escape(&arguments.all())?;
                    List::any_number_of(unknown())
                }
                // Without metatables nothing else can be called.
                _ => List::default(),
            });
        }
        Ok(results)
    }

    fn call_builtin(&mut self, builtin: Builtin, arguments: &List, is_call: bool) -> Result<List, Unproven> {
        let first = arguments.at(0);
        Ok(match builtin {
            Builtin::Call => {
                self.note_call(arguments);
                List::of([unknown()])
            }
            Builtin::Register => {
                self.register(arguments)?;
                List::default()
            }
            Builtin::Unpack => self.unpack(arguments)?,
            Builtin::Pairs => List::of([[Value::Builtin(Builtin::Next)].into(), first.clone(), unknown()]),
            Builtin::Next => List::of([unknown(), self.index(first, &unknown())?]),
            Builtin::Insert | Builtin::Remove => {
                // Both move the items that are there. `KEYS` with one item fewer still holds only keys.
                let mut tables = first.clone();
                let mut items = self.index(first, &unknown())?;
                if builtin == Builtin::Remove {
                    tables.remove(&Value::Keys);
                } else {
                    items.extend(arguments.skip(1).all());
                }
                self.store(&tables, &unknown(), &items, is_call)?;
                List::of([items])
            }
            Builtin::Pcall if arguments.first.is_empty() => {
                return self.unproven("`pcall` calls one of many values");
            }
            Builtin::Pcall => {
                let mut results = self.call(first, &arguments.skip(1), is_call)?;
                results.join(&List::of([unknown()]));
                results.first.insert(0, unknown());
                results
            }
            Builtin::Inspect | Builtin::Redis | Builtin::TableLibrary => List::of([unknown()]),
        })
    }

    fn unpack(&self, arguments: &List) -> Result<List, Unproven> {
        let mut results = List::default();
        for object in arguments.at(0) {
            match object {
                Value::Table(site) if arguments.at(1).is_empty() => {
                    let Some(table) = self.tables.get(site) else { continue };
                    results.join(&table.items);
                    results.join(&List::any_number_of(table.anywhere.clone()));
                }
                other => {
                    _ = results.join(&List::any_number_of(self.index(&[other.clone()].into(), &unknown())?))
                }
            }
        }
        Ok(results)
    }

    /// One call site for each name that the command can have.
    fn note_call(&mut self, arguments: &List) {
        for name in arguments.at(0) {
            let name = argument(&[name.clone()].into());
            let others = arguments.first.iter().skip(1).map(argument);
            let all = std::iter::once(name).chain(others).collect();
            self.calls.push(CallSite { line: self.line, arguments: all, rest: argument(&arguments.rest) });
        }
    }

    /// `redis.register_function(name, callback)`, or the same in one table.
    fn register(&mut self, arguments: &List) -> Result<(), Unproven> {
        let (mut names, mut callbacks) = (Values::new(), arguments.at(1).clone());
        for first in arguments.at(0) {
            let Value::Table(site) = first else {
                names.insert(first.clone());
                // It could be a table that has escaped, with any callback in it.
                callbacks.extend((*first == Value::Unknown).then_some(Value::Unknown));
                continue;
            };
            let Some(table) = self.tables.get(site) else { continue };
            for (wanted, found) in [("function_name", &mut names), ("callback", &mut callbacks)] {
                let fields = table.fields.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted));
                found.extend(fields.flat_map(|(_, values)| values).chain(&table.anywhere).cloned());
            }
        }
        let is_entry = match &self.entries {
            Entries::None => false,
            Entries::All => true,
            Entries::Named(wanted) => names
                .iter()
                .any(|name| !matches!(name, Value::Text(name) if !name.eq_ignore_ascii_case(wanted))),
        };
        if is_entry {
            self.call(&callbacks, &List::of([[Value::Keys].into(), unknown()]), true)?;
        }
        Ok(())
    }
}

fn argument(values: &Values) -> Argument {
    let mut arguments = values.iter().filter_map(|value| match value {
        Value::Key => Some(Argument::Key),
        Value::Text(text) => Some(Argument::Literal(text.to_string())),
        Value::Number(number) => Some(Argument::Literal(number.to_string())),
        Value::Unknown => Some(Argument::Unknown),
        _ => None,
    });
    match (arguments.next(), arguments.next()) {
        (None, _) => Argument::Absent,
        (Some(only), None) => only,
        _ => Argument::Unknown,
    }
}
