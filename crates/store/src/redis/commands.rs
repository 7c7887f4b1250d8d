//! Each operation as one Redis command.
//!
//! Scripts are sent whole with `EVAL`: a pipeline does not reload one that a restart or failover has forgotten.

use std::time::Duration;

use redis::{Cmd, Value};

use crate::entries::{self, Entry};
use crate::{Key, Op, Reply};

fn command(name: &str, key: &Key, payload_bytes: usize) -> Cmd {
    let mut command = Cmd::with_capacity(8, 96 + payload_bytes);
    command.arg(name).arg(key.as_str());
    command
}

fn script(source: &str, key: &Key) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(source).arg(1).arg(key.as_str());
    command
}

fn millis(ttl: &Duration) -> i64 {
    spanloom_model::time::millis(*ttl).max(1)
}

fn set_if_absent(key: &Key, value: &[u8], ttl: &Duration) -> Cmd {
    command("SET", key, value.len()).arg(value).arg("NX").arg("GET").arg("PX").arg(millis(ttl)).take()
}

/// Appends on the guess that the list does not exist yet. Most lists never get a second entry, and a plain `SET` costs
/// Redis a fraction of a script. If the reply is a list, nothing was written, and [`complete`] has to follow.
pub(super) fn optimistic(operation: &Op) -> Cmd {
    match operation {
        Op::Append { key, id, value, ttl, .. } => {
            set_if_absent(key, &entries::encode(&[Entry { id: *id, value }]), ttl)
        }
        _ => complete(operation),
    }
}

pub(super) fn get_all(operations: &[Op]) -> Cmd {
    let mut command = Cmd::with_capacity(operations.len() + 1, 64 * operations.len());
    operations.iter().fold(command.arg("MGET"), |command, operation| command.arg(operation.key().as_str())).take()
}

pub(super) fn scan(prefix: &Key, position: u64) -> Cmd {
    /// Redis looks at this many keys in a millisecond or two, and serves nobody else meanwhile.
    const KEYS_EXAMINED: usize = 2_000;
    let mut pattern = String::new();
    for character in prefix.as_str().chars() {
        if r"*?[]\".contains(character) {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    redis::cmd("SCAN").arg(position).arg("MATCH").arg(pattern + "*").arg("COUNT").arg(KEYS_EXAMINED).take()
}

/// The command that does all of an operation, whatever its key holds.
pub(super) fn complete(operation: &Op) -> Cmd {
    match operation {
        Op::Get(key) => command("GET", key, 0),
        Op::Set { key, value, ttl } => command("SET", key, value.len()).arg(value).arg("PX").arg(millis(ttl)).take(),
        Op::SetIfAbsent { key, value, ttl } => set_if_absent(key, value, ttl),
        Op::Append { key, id, value, max_bytes, ttl } => {
            let list = entries::encode(&[Entry { id: *id, value }]);
            script(include_str!("append.lua"), key).arg(list).arg(max_bytes).arg(millis(ttl)).take()
        }
        Op::Delete(key) => command("UNLINK", key, 0),
        Op::Touch { key, ttl } => command("PEXPIRE", key, 0).arg(millis(ttl)).take(),
        Op::PutFields { key, fields, max_fields, ttl } => {
            script(include_str!("put_fields.lua"), key).arg(max_fields).arg(millis(ttl)).arg(fields).take()
        }
        Op::PutFieldsIf { key, guard, expected, fields, ttl } => {
            script(include_str!("put_fields_if.lua"), key).arg(guard).arg(expected).arg(millis(ttl)).arg(fields).take()
        }
        // `HMGET` needs a name. The reply is cut back to the number asked for.
        Op::GetFields { key, names } => command("HMGET", key, 0).arg(names).arg("").take(),
        Op::GetAllFields(key) => command("HGETALL", key, 0),
        Op::DeleteField { key, name } => command("HDEL", key, 0).arg(name).take(),
        Op::Rank { key, member, score, max_members, ttl } => {
            let max_members = (*max_members).min(u32::MAX as usize);
            script(include_str!("rank.lua"), key).arg(score).arg(member).arg(max_members).arg(millis(ttl)).take()
        }
        Op::GetRanked { key, max_score, skip, count } => {
            let page = ("LIMIT", (*skip).min(u32::MAX as usize), (*count).min(u32::MAX as usize));
            command("ZREVRANGEBYSCORE", key, 0).arg(max_score).arg("-inf").arg("WITHSCORES").arg(page).take()
        }
        Op::Unrank { key, member } => command("ZREM", key, 0).arg(member).take(),
    }
}

pub(super) fn reply(operation: &Op, value: Value) -> Result<Reply, redis::RedisError> {
    Ok(match (operation, value.extract_error()?) {
        (Op::GetFields { names, .. }, values) => {
            let mut values: Vec<Option<Vec<u8>>> = redis::from_redis_value(values)?;
            values.truncate(names.len());
            Reply::Values(values)
        }
        (Op::GetAllFields(_), fields) => Reply::Fields(redis::from_redis_value(fields)?),
        (Op::GetRanked { .. }, members) => {
            let members: Vec<(Vec<u8>, f64)> = redis::from_redis_value(members)?;
            Reply::Ranked(members.into_iter().map(|(member, score)| (member, score as u64)).collect())
        }
        (_, Value::Nil) => Reply::Nothing,
        (_, Value::BulkString(value)) => Reply::Value(value),
        _ => Reply::Done,
    })
}
