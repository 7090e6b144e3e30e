//! One pass over a script's syntax tree, which resolves its names and adds to the facts.

use full_moon::ast::{
    BinOp, Block, Call, Expression, Field, FunctionArgs, FunctionBody, FunctionDeclaration, GenericFor,
    Index, LastStmt, Parameter, Prefix, Stmt, Suffix, TableConstructor, Var,
};
use full_moon::tokenizer::{StringLiteralQuoteType, TokenReference, TokenType};

use super::Unproven;
use super::facts::{Facts, List, Site, Value, Values, global, join, unknown};

type Walked<T = ()> = Result<T, Unproven>;

const UNUSUAL: &str = "its syntax is unusual";

pub struct Walk<'a> {
    facts: &'a mut Facts,
    text: &'a str,
    /// The names in scope, innermost last. One without a site must not be used.
    scope: Vec<(String, Option<Site>)>,
    /// The function that is being walked, if not the chunk itself.
    function: Option<Site>,
    varargs: List,
}

fn site(token: &TokenReference) -> Site {
    token.token().start_position().bytes()
}

fn name(token: &TokenReference) -> String {
    token.token().to_string()
}

fn text(name: &TokenReference) -> Values {
    [Value::Text(name.token().to_string().into())].into()
}

impl<'a> Walk<'a> {
    pub fn new(facts: &'a mut Facts, text: &'a str) -> Walk<'a> {
        Walk { facts, text, scope: Vec::new(), function: None, varargs: List::default() }
    }

    pub fn chunk(mut self, block: &Block) -> Walked {
        self.statements(block)
    }

    /// Only the chunk's own statements are sure to run while a library is loaded, and never later.
    fn is_call(&self) -> bool {
        self.function.is_some()
    }

    fn scoped(&mut self, walk: impl FnOnce(&mut Self) -> Walked) -> Walked {
        let outer = self.scope.len();
        walk(self)?;
        self.scope.truncate(outer);
        Ok(())
    }

    fn block(&mut self, block: &Block) -> Walked {
        self.scoped(|walk| walk.statements(block))
    }

    fn statements(&mut self, block: &Block) -> Walked {
        block.stmts().try_for_each(|statement| self.statement(statement))?;
        if let Some(LastStmt::Return(last)) = block.last_stmt() {
            let results = self.list(last.returns())?;
            if let Some(function) = self.function.and_then(|site| self.facts.functions.get_mut(&site)) {
                self.facts.has_grown |= function.results.join(&results);
            }
        }
        Ok(())
    }

    fn statement(&mut self, statement: &Stmt) -> Walked {
        match statement {
            Stmt::LocalAssignment(local) => {
                let values = self.list(local.expressions())?;
                self.declare_all(local.names(), &values);
                Ok(())
            }
            Stmt::Assignment(assignment) => {
                let values = self.list(assignment.expressions())?;
                assignment.variables().iter().zip(0..).try_for_each(|(to, at)| self.assign(to, values.at(at)))
            }
            Stmt::LocalFunction(local) => {
                self.declare(local.name(), &Values::new());
                let function = self.function(local.body(), None)?;
                self.facts.bind(site(local.name()), &function);
                Ok(())
            }
            Stmt::FunctionDeclaration(declaration) => self.declare_function(declaration),
            Stmt::FunctionCall(call) => self.chain(call.prefix(), call.suffixes()).map(drop),
            Stmt::Do(body) => self.block(body.block()),
            Stmt::If(choice) => {
                let others = choice.else_if().into_iter().flatten().map(|it| (it.condition(), it.block()));
                for (condition, block) in [(choice.condition(), choice.block())].into_iter().chain(others) {
                    self.value(condition)?;
                    self.block(block)?;
                }
                choice.else_block().map_or(Ok(()), |block| self.block(block))
            }
            Stmt::While(repeat) => self.value(repeat.condition()).and_then(|_| self.block(repeat.block())),
            Stmt::Repeat(repeat) => self.scoped(|walk| {
                walk.statements(repeat.block())?;
                walk.value(repeat.until()).map(drop)
            }),
            Stmt::NumericFor(count) => self.scoped(|walk| {
                walk.list([count.start(), count.end()].into_iter().chain(count.step()))?;
                walk.declare(count.index_variable(), &unknown());
                walk.statements(count.block())
            }),
            Stmt::GenericFor(each) => self.scoped(|walk| walk.generic_for(each)),
            _ => self.facts.unproven(UNUSUAL),
        }
    }

    /// Calls the iterator with its state and with the loop's first value.
    fn generic_for(&mut self, each: &GenericFor) -> Walked {
        let start = self.list(each.expressions())?;
        let mut control = start.at(2).clone();
        let previous = each.names().iter().next().and_then(|first| self.facts.variables.get(&site(first)));
        control.extend(previous.into_iter().flatten().cloned());
        let values =
            self.facts.call(start.at(0), &List::of([start.at(1).clone(), control]), self.is_call())?;
        self.declare_all(each.names(), &values);
        self.statements(each.block())
    }

    fn declare(&mut self, token: &TokenReference, values: &Values) {
        self.facts.bind(site(token), values);
        self.scope.push((name(token), Some(site(token))));
    }

    fn declare_all<'t>(&mut self, tokens: impl IntoIterator<Item = &'t TokenReference>, values: &List) {
        tokens.into_iter().zip(0..).for_each(|(token, at)| self.declare(token, values.at(at)));
    }

    /// `None` for a global.
    fn resolve(&mut self, token: &TokenReference) -> Walked<Option<Site>> {
        self.facts.line = token.token().start_position().line();
        let name = name(token);
        match self.scope.iter().rfind(|(known, _)| *known == name) {
            Some((_, None)) => self.facts.unproven(format!("it uses `{name}`")),
            found => Ok(found.and_then(|(_, site)| *site)),
        }
    }

    fn read(&mut self, token: &TokenReference) -> Walked<Values> {
        match (self.resolve(token)?, global(&name(token))) {
            (Some(site), _) => Ok(self.facts.variables.get(&site).cloned().unwrap_or_default()),
            (None, Some(value)) => Ok([value].into()),
            (None, None) => self.facts.unproven(format!("it uses `{}`", name(token))),
        }
    }

    fn write(&mut self, token: &TokenReference, values: &Values) -> Walked {
        let Some(site) = self.resolve(token)? else {
            return self.facts.unproven(format!("it sets the global `{}`", name(token)));
        };
        self.facts.change(site, self.is_call())?;
        self.facts.bind(site, values);
        Ok(())
    }

    fn assign(&mut self, target: &Var, values: &Values) -> Walked {
        let path = match target {
            Var::Name(token) => return self.write(token, values),
            Var::Expression(path) => path,
            _ => return self.facts.unproven(UNUSUAL),
        };
        let mut suffixes: Vec<_> = path.suffixes().collect();
        let Some(Suffix::Index(index)) = suffixes.pop() else { return self.facts.unproven(UNUSUAL) };
        let (objects, keys) = (self.chain(path.prefix(), suffixes)?, self.key(index)?);
        self.facts.store(objects.at(0), &keys, values, self.is_call())
    }

    /// `function a.b:c() … end`.
    fn declare_function(&mut self, declaration: &FunctionDeclaration) -> Walked {
        let method = declaration.name().method_name();
        let function = self.function(declaration.body(), method)?;
        match declaration.name().names().iter().chain(method).collect::<Vec<_>>()[..] {
            [variable] => self.write(variable, &function),
            [first, ref path @ .., last] => {
                let start = self.read(first)?;
                let objects =
                    path.iter().try_fold(start, |objects, name| self.facts.index(&objects, &text(name)))?;
                self.facts.store(&objects, &text(last), &function, self.is_call())
            }
            [] => self.facts.unproven(UNUSUAL),
        }
    }

    /// Walks the body, once the function is known to be called.
    fn function(&mut self, body: &FunctionBody, method: Option<&TokenReference>) -> Walked<Values> {
        let own = site(body.parameters_parentheses().tokens().0);
        let value = [Value::Function(own)].into();
        if self.facts.escaped.contains(&own) {
            let results = self.facts.call(&value, &List::any_number_of(unknown()), true)?;
            self.facts.escape(&results.all())?;
        }
        let Some(mut arguments) = self.facts.functions.get(&own).map(|it| it.arguments.clone()) else {
            return Ok(value);
        };
        let outer = (self.function.replace(own), std::mem::take(&mut self.varargs));
        self.scoped(|walk| {
            if let Some(method) = method {
                walk.facts.bind(site(method), arguments.at(0));
                walk.scope.push(("self".into(), Some(site(method))));
                arguments = arguments.skip(1);
            }
            for (at, parameter) in body.parameters().iter().enumerate() {
                if let Parameter::Name(token) = parameter {
                    walk.declare(token, arguments.at(at));
                } else {
                    // Lua 5.1 also gives such a function its further arguments in a hidden local.
                    walk.scope.push(("arg".into(), None));
                    walk.varargs = arguments.skip(at);
                }
            }
            walk.statements(body.block())
        })?;
        (self.function, self.varargs) = outer;
        Ok(value)
    }

    /// Only the last expression can give several values.
    fn list<'e>(&mut self, expressions: impl IntoIterator<Item = &'e Expression>) -> Walked<List> {
        let (mut list, mut expressions) = (List::default(), expressions.into_iter().peekable());
        while let Some(expression) = expressions.next() {
            if expressions.peek().is_some() {
                list.first.push(self.value(expression)?);
            } else {
                let last = self.values(expression)?;
                list.first.extend(last.first);
                list.rest = last.rest;
            }
        }
        Ok(list)
    }

    fn value(&mut self, expression: &Expression) -> Walked<Values> {
        Ok(self.values(expression)?.at(0).clone())
    }

    fn values(&mut self, expression: &Expression) -> Walked<List> {
        Ok(List::of([match expression {
            Expression::FunctionCall(call) => return self.chain(call.prefix(), call.suffixes()),
            Expression::Var(Var::Expression(path)) => return self.chain(path.prefix(), path.suffixes()),
            Expression::Var(Var::Name(token)) => self.read(token)?,
            Expression::Symbol(token) => match name(token).as_str() {
                "..." => return Ok(self.varargs.clone()),
                "nil" | "false" => Values::new(),
                _ => unknown(),
            },
            Expression::Parentheses { expression, .. } => self.value(expression)?,
            Expression::BinaryOperator { lhs, binop, rhs } => {
                let (left, right) = (self.value(lhs)?, self.value(rhs)?);
                match binop {
                    BinOp::And(_) => right,
                    BinOp::Or(_) => &left | &right,
                    _ => unknown(),
                }
            }
            Expression::UnaryOperator { expression, .. } => self.value(expression).map(|_| unknown())?,
            Expression::Function(function) => self.function(function.body(), None)?,
            Expression::TableConstructor(table) => self.table(table)?,
            Expression::String(token) => string(token),
            Expression::Number(token) => self.number(token)?,
            _ => return self.facts.unproven(UNUSUAL),
        }]))
    }

    fn number(&self, token: &TokenReference) -> Walked<Values> {
        // Lua reads `0x1p4` as one number, and the parser as a number and a name.
        let next = self.text.as_bytes().get(token.token().end_position().bytes());
        if next.is_some_and(|byte| byte.is_ascii_alphanumeric() || b"._".contains(byte)) {
            return self.facts.unproven(UNUSUAL);
        }
        Ok([name(token).parse().map_or(Value::Unknown, |number: u32| Value::Number(number as usize))].into())
    }

    fn table(&mut self, constructor: &TableConstructor) -> Walked<Values> {
        let own = site(constructor.braces().tokens().0);
        let (value, mut items) = ([Value::Table(own)].into(), Vec::new());
        for field in constructor.fields() {
            let (keys, values) = match field {
                Field::NoKey(item) => {
                    items.push(item);
                    continue;
                }
                Field::NameKey { key, value, .. } => (text(key), self.value(value)?),
                Field::ExpressionKey { key, value, .. } => (self.computed_key(key)?, self.value(value)?),
                _ => return self.facts.unproven(UNUSUAL),
            };
            self.facts.store(&value, &keys, &values, false)?;
        }
        let items = self.list(items)?;
        let table = self.facts.tables.entry(own).or_default();
        self.facts.has_grown |= table.items.join(&items);
        if self.facts.escaped.contains(&own) {
            self.facts.has_grown |= join(&mut table.anywhere, &unknown());
            let contents = table.all();
            self.facts.escape(&contents)?;
        }
        Ok(value)
    }

    fn key(&mut self, index: &Index) -> Walked<Values> {
        match index {
            Index::Dot { name, .. } => Ok(text(name)),
            Index::Brackets { expression, .. } => self.computed_key(expression),
            _ => self.facts.unproven(UNUSUAL),
        }
    }

    /// Any key but a literal could be `false`, which sets of values leave out.
    fn computed_key(&mut self, key: &Expression) -> Walked<Values> {
        let is_literal = matches!(key, Expression::String(_) | Expression::Number(_));
        self.value(key).map(|keys| if is_literal { keys } else { &keys | &unknown() })
    }

    /// A name or a parenthesis, and the indexes and calls behind it.
    fn chain<'s>(&mut self, prefix: &Prefix, suffixes: impl IntoIterator<Item = &'s Suffix>) -> Walked<List> {
        let mut results = List::of([match prefix {
            Prefix::Name(token) => self.read(token)?,
            Prefix::Expression(expression) => self.value(expression)?,
            _ => return self.facts.unproven(UNUSUAL),
        }]);
        let line = self.facts.line;
        for suffix in suffixes {
            let object = results.at(0).clone();
            let (callees, arguments) = match suffix {
                Suffix::Index(index) => {
                    let keys = self.key(index)?;
                    results = List::of([self.facts.index(&object, &keys)?]);
                    continue;
                }
                Suffix::Call(Call::AnonymousCall(arguments)) => (object, self.arguments(arguments)?),
                Suffix::Call(Call::MethodCall(call)) => {
                    let mut arguments = self.arguments(call.args())?;
                    let callees = self.facts.index(&object, &text(call.name()))?;
                    arguments.first.insert(0, object);
                    (callees, arguments)
                }
                _ => return self.facts.unproven(UNUSUAL),
            };
            self.facts.line = line;
            results = self.facts.call(&callees, &arguments, self.is_call())?;
        }
        Ok(results)
    }

    fn arguments(&mut self, arguments: &FunctionArgs) -> Walked<List> {
        match arguments {
            FunctionArgs::Parentheses { arguments, .. } => self.list(arguments),
            FunctionArgs::String(token) => Ok(List::of([string(token)])),
            FunctionArgs::TableConstructor(table) => Ok(List::of([self.table(table)?])),
            _ => self.facts.unproven(UNUSUAL),
        }
    }
}

/// A string is known only if it is plain: Lua would change escapes and line ends, and C stops at a zero.
fn string(token: &TokenReference) -> Values {
    match token.token_type() {
        TokenType::StringLiteral { literal, quote_type, .. }
            if *quote_type != StringLiteralQuoteType::Brackets
                && literal.len() <= 64
                && !literal.contains(['\\', '\0', char::REPLACEMENT_CHARACTER]) =>
        {
            [Value::Text(literal.as_str().into())].into()
        }
        _ => unknown(),
    }
}
