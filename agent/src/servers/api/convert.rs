//! Between messages and serde's types, by the names of their fields.
//!
//! A field's key is its name, or its `json_name` where the .proto gives one: `from` and `import`
//! are keywords in Python. An enum's value `MODE_ENCAP_REDUCED` is the word `encap-reduced`.

use std::sync::LazyLock;

use prost::Name;
use prost_reflect::{
    DescriptorPool, DynamicMessage, EnumDescriptor, EnumValueDescriptor, FieldDescriptor, Kind,
    MapKey, MessageDescriptor, ReflectMessage, Value as Wire,
};
use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, IntoDeserializer, Visitor};
use serde::{Deserializer, Serialize};
use serde_json::{Map, Value};
use tonic::Status;

use super::pb;
use crate::model::config::{Field, Fields};

static POOL: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(pb::DESCRIPTORS).unwrap_or_default());

pub fn descriptor<M: Name>() -> Result<MessageDescriptor, Status> {
    let name = M::full_name();
    (POOL.get_message_by_name(&name)).ok_or_else(|| mismatch(&name, "it has no descriptor"))
}

fn mismatch(what: &str, why: impl std::fmt::Display) -> Status {
    Status::internal(format!("cannot convert {what}: {why}"))
}

pub fn to_message<M: Name + Default>(value: &impl Serialize) -> Result<M, Status> {
    let json = serde_json::to_value(value).map_err(|why| mismatch(M::NAME, why))?;
    let message = message_of(descriptor::<M>()?, json)?;
    message.transcode_to().map_err(|why| mismatch(M::NAME, why))
}

fn reflect<M: Name>(message: &M) -> Result<DynamicMessage, Status> {
    let mut dynamic = DynamicMessage::new(descriptor::<M>()?);
    (dynamic.transcode_from(message)).map_err(|why| mismatch(M::NAME, why))?;
    Ok(dynamic)
}

/// As the file has it: keys with hyphens, and only those that are set.
pub fn to_fields<M: Name>(message: &M) -> Result<Fields, Status> {
    reflect(message).map(|it| fields_of(&it))
}

pub fn from_message<T: DeserializeOwned, M: Name>(message: &M) -> Result<T, Status> {
    T::deserialize(EmptyAsNone(json_of(&reflect(message)?))).map_err(|why| mismatch(M::NAME, why))
}

pub fn field_for(message: &MessageDescriptor, key: &str) -> Option<FieldDescriptor> {
    (message.get_field_by_name(key))
        .or_else(|| message.get_field_by_json_name(key))
        .or_else(|| message.get_field_by_name(&key.replace('-', "_")))
}

fn key_of(field: &FieldDescriptor) -> &str {
    let (name, json_name) = (field.name(), field.json_name());
    let letters = name.bytes().filter(|byte| *byte != b'_');
    let is_derived = letters.eq(json_name.bytes().map(|byte| byte.to_ascii_lowercase()));
    if is_derived { name } else { json_name }
}

pub fn file_key_of(field: &FieldDescriptor) -> String {
    key_of(field).replace('_', "-")
}

pub fn word_of(value: &EnumValueDescriptor) -> String {
    let unspecified = value.parent_enum().default_value();
    let prefix = unspecified.name().trim_end_matches("UNSPECIFIED");
    let name = value.name().strip_prefix(prefix).unwrap_or(value.name());
    name.to_ascii_lowercase().replace('_', "-")
}

fn number_of(words: &EnumDescriptor, word: &str) -> Option<i32> {
    let prefix = words.default_value().name().replace("UNSPECIFIED", "");
    let name = prefix + &word.to_ascii_uppercase().replace('-', "_");
    words.get_value_by_name(&name).map(|value| value.number())
}

/// A key that the message lacks is left out, so that the rest is still told.
fn message_of(descriptor: MessageDescriptor, json: Value) -> Result<DynamicMessage, Status> {
    let Value::Object(fields) = json else {
        return Err(mismatch(descriptor.name(), "it is not a table"));
    };
    let mut message = DynamicMessage::new(descriptor.clone());
    for (key, value) in fields.into_iter().filter(|(_, value)| !value.is_null()) {
        let Some(field) = field_for(&descriptor, &key) else {
            continue;
        };
        let wire = match (value, field.kind()) {
            (Value::Array(items), kind) => {
                let items = items.into_iter().map(|item| wire_of(&field, &kind, item));
                Wire::List(items.collect::<Result<_, _>>()?)
            }
            (Value::Object(entries), Kind::Message(entry)) if field.is_map() => {
                let kind = entry.map_entry_value_field().kind();
                let entries = entries.into_iter().map(|(key, value)| {
                    let key = key
                        .parse()
                        .map_err(|why| mismatch(field.full_name(), why))?;
                    Ok((MapKey::U32(key), wire_of(&field, &kind, value)?))
                });
                Wire::Map(entries.collect::<Result<_, Status>>()?)
            }
            (value, kind) => wire_of(&field, &kind, value)?,
        };
        (message.try_set_field(&field, wire)).map_err(|why| mismatch(field.full_name(), why))?;
    }
    Ok(message)
}

fn wire_of(field: &FieldDescriptor, kind: &Kind, value: Value) -> Result<Wire, Status> {
    let wire = match (kind, value) {
        (Kind::Message(inner), value) => Some(Wire::Message(message_of(inner.clone(), value)?)),
        (Kind::String, Value::String(text)) => Some(Wire::String(text)),
        (Kind::Enum(words), Value::String(word)) => number_of(words, &word).map(Wire::EnumNumber),
        (Kind::Bool, Value::Bool(flag)) => Some(Wire::Bool(flag)),
        (Kind::Uint32, value) => (value.as_u64()).and_then(|n| n.try_into().ok().map(Wire::U32)),
        (Kind::Uint64, value) => value.as_u64().map(Wire::U64),
        _ => None,
    };
    wire.ok_or_else(|| mismatch(field.full_name(), "the value is not of its type"))
}

fn fields_of(message: &DynamicMessage) -> Fields {
    let set = message.fields();
    set.filter_map(|(field, wire)| Some((file_key_of(&field), field_of(wire, &field.kind())?)))
        .collect()
}

fn field_of(wire: &Wire, kind: &Kind) -> Option<Field> {
    Some(match wire {
        Wire::Message(inner) => Field::Table(fields_of(inner)),
        Wire::List(items) => {
            Field::List(items.iter().filter_map(|it| field_of(it, kind)).collect())
        }
        Wire::Map(entries) => {
            let entry =
                |(key, it): (&MapKey, _)| Some((key.as_u32()?.to_string(), field_of(it, kind)?));
            Field::Table(entries.iter().filter_map(entry).collect())
        }
        Wire::EnumNumber(number) => Field::Text(word_for(*number, kind)),
        Wire::String(text) => Field::text(text),
        Wire::Bool(flag) => Field::Bool(*flag),
        Wire::U32(number) => Field::Integer((*number).into()),
        _ => return None,
    })
}

/// A number that this release has no word for is refused by whoever reads it.
fn word_for(number: i32, kind: &Kind) -> String {
    let value = kind.as_enum().and_then(|all| all.get_value(number));
    value.map_or_else(|| number.to_string(), |value| word_of(&value))
}

/// As `--json` has it: every field, as null if it is unset.
fn json_of(message: &DynamicMessage) -> Value {
    let mut fields = Map::new();
    for field in message.descriptor().fields() {
        let kind = field.kind();
        let is_unspecified = kind.as_enum().is_some() && !field.is_list();
        if message.has_field(&field) || (!field.supports_presence() && !is_unspecified) {
            let value = value_of(&message.get_field(&field), &kind);
            fields.insert(key_of(&field).to_owned(), value);
        } else if !is_one_of_several(&field) {
            fields.insert(key_of(&field).to_owned(), Value::Null);
        }
    }
    Value::Object(fields)
}

fn is_one_of_several(field: &FieldDescriptor) -> bool {
    (field.containing_oneof()).is_some_and(|oneof| oneof.fields().len() > 1)
}

fn value_of(wire: &Wire, kind: &Kind) -> Value {
    match wire {
        Wire::Message(inner) => json_of(inner),
        Wire::List(items) => items.iter().map(|it| value_of(it, kind)).collect(),
        Wire::Map(entries) => (entries.iter())
            .filter_map(|(key, it)| Some((key.as_u32()?.to_string(), value_of(it, kind))))
            .collect(),
        Wire::EnumNumber(number) => word_for(*number, kind).into(),
        Wire::String(text) => text.as_str().into(),
        Wire::Bool(flag) => (*flag).into(),
        Wire::U32(number) => (*number).into(),
        Wire::U64(number) => (*number).into(),
        _ => Value::Null,
    }
}

/// Reads an empty list as `None` where that can be, since a repeated field cannot be absent.
struct EmptyAsNone(Value);

impl IntoDeserializer<'_, serde_json::Error> for EmptyAsNone {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for EmptyAsNone {
    type Error = serde_json::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        match self.0 {
            Value::Array(items) => {
                SeqDeserializer::new(items.into_iter().map(Self)).deserialize_any(visitor)
            }
            Value::Object(fields) => {
                let fields = fields.into_iter().map(|(key, value)| (key, Self(value)));
                MapDeserializer::new(fields).deserialize_any(visitor)
            }
            scalar => scalar.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        match &self.0 {
            Value::Null => visitor.visit_none(),
            Value::Array(items) if items.is_empty() => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        self.0.deserialize_enum(name, variants, visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        seq tuple tuple_struct map struct identifier ignored_any
    }
}
