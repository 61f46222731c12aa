//! Apply's request as a change of intent, and what comes of any change as a response.

use std::fmt::Display;

use prost::Message;
use tonic::{Code, Status};

use super::convert::{to_fields, to_message};
use super::{RESPONSE_BUDGET, pb, unavailable};
use crate::core::intent::{Batch, Cause, Kind, MAX_OBJECTS, Object, Outcome, Refusal};
use crate::model::config::{Field, Fields};

/// A status travels in a header, percent-encoded, and gRPC's clients take 8 KiB of those.
const MAX_STATUS_BYTES: usize = 2400;

pub fn read(request: pb::ApplyRequest) -> Result<Batch, Status> {
    let objects = |field: &str, all: &[pb::Object]| {
        if all.len() > MAX_OBJECTS {
            let why = format!(
                "`{field}` has {} objects, and the limit is {MAX_OBJECTS}",
                all.len()
            );
            return Err(Status::resource_exhausted(why));
        }
        let each = all.iter().enumerate().map(|(index, message)| {
            let wrong = |why: &dyn Display| {
                status(Code::InvalidArgument, format!("{field}[{index}]: {why}"))
            };
            let empty = "the object is empty, or of a kind that this release does not know";
            let (kind, fields) = stated(to_fields(message)?).ok_or_else(|| wrong(&empty))?;
            Object::new(kind, fields).map_err(|why| wrong(&why))
        });
        each.collect::<Result<Vec<_>, _>>()
    };
    let delete = objects("delete", &request.delete)?.into_iter();
    Ok(Batch {
        put: objects("put", &request.put)?,
        delete: delete.map(|object| object.key).collect(),
        replace_all: request.replace_all,
        ignore_missing: request.ignore_missing,
        if_revision: request.if_revision,
    })
}

fn stated(mut message: Fields) -> Option<(Kind, Fields)> {
    match message.pop_first()? {
        (section, Field::Table(fields)) => Some((Kind::of_section(&section)?, fields)),
        _ => None,
    }
}

pub fn respond(outcome: anyhow::Result<Outcome>) -> Result<pb::Outcome, Status> {
    let outcome = outcome.map_err(|error| match error.downcast::<Refusal>() {
        Ok(Refusal { cause, message }) => status(code(cause), message),
        Err(error) => unavailable(error),
    })?;
    let (mut differences, mut bytes) = (Vec::new(), 0);
    for difference in &outcome.differences {
        let message: pb::Difference = to_message(difference)?;
        bytes += message.encoded_len();
        if bytes > RESPONSE_BUDGET {
            break;
        }
        differences.push(message);
    }
    Ok(pb::Outcome {
        revision: outcome.revision,
        summary: outcome.summary,
        omitted: (outcome.differences.len() - differences.len()) as u64,
        differences,
    })
}

fn code(cause: Cause) -> Code {
    match cause {
        Cause::Invalid => Code::InvalidArgument,
        Cause::Missing => Code::NotFound,
        Cause::Stale => Code::Aborted,
        Cause::TooMany | Cause::Storage => Code::ResourceExhausted,
    }
}

pub fn status(code: Code, mut message: String) -> Status {
    if message.len() > MAX_STATUS_BYTES {
        message.truncate(message.floor_char_boundary(MAX_STATUS_BYTES));
        message.push_str("...");
    }
    Status::new(code, message)
}
