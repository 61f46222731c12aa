//! The keys of an object that is not in the file, and one view of those and of the file's.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;
use toml::de::{DeInteger, DeTable, DeValue};

pub type Fields = BTreeMap<String, Field>;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Field {
    Bool(bool),
    Integer(i64),
    /// No key takes one, but a stored object that was edited by hand may have one. Never NaN.
    Float(f64),
    Text(String),
    List(Vec<Field>),
    Table(Fields),
}

impl Eq for Field {}

impl Field {
    pub fn text(text: impl ToString) -> Self {
        Self::Text(text.to_string())
    }

    pub fn as_str(&self) -> Option<&str> {
        Value::Field(self).as_str()
    }

    pub fn as_table(&self) -> Option<&Fields> {
        match self {
            Self::Table(fields) => Some(fields),
            _ => None,
        }
    }

    /// Leaves out floats and dates, which a valid file does not have.
    pub(super) fn of_table(table: &DeTable) -> Fields {
        let field = |(key, value): (&toml::Spanned<_>, &toml::Spanned<_>)| {
            let key: &std::borrow::Cow<str> = key.get_ref();
            Some((key.to_string(), Self::of_toml(value.get_ref())?))
        };
        table.iter().filter_map(field).collect()
    }

    fn of_toml(value: &DeValue) -> Option<Self> {
        Some(match value {
            DeValue::Boolean(flag) => Self::Bool(*flag),
            DeValue::Integer(integer) => Self::Integer(Integer::Written(integer).get()?),
            DeValue::String(text) => Self::text(text),
            DeValue::Array(items) => {
                let items = items.iter().filter_map(|it| Self::of_toml(it.get_ref()));
                Self::List(items.collect())
            }
            DeValue::Table(table) => Self::Table(Self::of_table(table)),
            DeValue::Float(_) | DeValue::Datetime(_) => return None,
        })
    }
}

/// As it would be written in the file.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match toml::Value::try_from(self) {
            Ok(value) => value.fmt(f),
            Err(_) => write!(f, "{self:?}"),
        }
    }
}

/// The value of a key, whoever has stated it.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    File(&'a toml::Spanned<DeValue<'a>>),
    Field(&'a Field),
}

#[derive(Clone, Copy)]
pub enum Integer<'a> {
    /// In any radix, and of any size.
    Written(&'a DeInteger<'a>),
    Number(i64),
}

impl Integer<'_> {
    pub fn get(self) -> Option<i64> {
        match self {
            Self::Written(it) => i64::from_str_radix(it.as_str(), it.radix()).ok(),
            Self::Number(number) => Some(number),
        }
    }
}

impl fmt::Display for Integer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Written(it) => it.fmt(f),
            Self::Number(number) => number.fmt(f),
        }
    }
}

impl<'a> Value<'a> {
    pub fn type_name(self) -> &'static str {
        match self {
            Self::File(value) => value.get_ref().type_str(),
            Self::Field(Field::Bool(_)) => "boolean",
            Self::Field(Field::Integer(_)) => "integer",
            Self::Field(Field::Float(_)) => "float",
            Self::Field(Field::Text(_)) => "string",
            Self::Field(Field::List(_)) => "array",
            Self::Field(Field::Table(_)) => "table",
        }
    }

    pub fn as_str(self) -> Option<&'a str> {
        match self {
            Self::File(value) => value.get_ref().as_str(),
            Self::Field(Field::Text(text)) => Some(text),
            Self::Field(_) => None,
        }
    }

    pub fn as_bool(self) -> Option<bool> {
        match self {
            Self::File(value) => value.get_ref().as_bool(),
            Self::Field(Field::Bool(flag)) => Some(*flag),
            Self::Field(_) => None,
        }
    }

    pub fn as_integer(self) -> Option<Integer<'a>> {
        match self {
            Self::File(value) => value.get_ref().as_integer().map(Integer::Written),
            Self::Field(Field::Integer(number)) => Some(Integer::Number(*number)),
            Self::Field(_) => None,
        }
    }

    /// The digits of a float in the file.
    pub fn as_written_float(self) -> Option<&'a str> {
        match self {
            Self::File(value) => value.get_ref().as_float().map(|it| it.as_str()),
            Self::Field(_) => None,
        }
    }

    pub fn as_list(self) -> Option<Vec<Self>> {
        match self {
            Self::File(value) => Some(value.get_ref().as_array()?.iter().map(Self::File).collect()),
            Self::Field(Field::List(items)) => Some(items.iter().map(Self::Field).collect()),
            Self::Field(_) => None,
        }
    }

    pub(super) fn as_table(self) -> Option<Entries<'a>> {
        match self {
            Self::File(value) => value.get_ref().as_table().map(Entries::File),
            Self::Field(field) => field.as_table().map(Entries::Fields),
        }
    }

    /// Where it is in the file.
    pub(super) fn offset(self) -> usize {
        match self {
            Self::File(value) => value.span().start,
            Self::Field(_) => 0,
        }
    }
}

/// The keys of a table, whoever has stated it.
#[derive(Clone, Copy)]
pub(super) enum Entries<'a> {
    File(&'a DeTable<'a>),
    Fields(&'a Fields),
}

impl<'a> Entries<'a> {
    pub fn get(self, key: &str) -> Option<Value<'a>> {
        match self {
            Self::File(table) => table.get(key).map(Value::File),
            Self::Fields(fields) => fields.get(key).map(Value::Field),
        }
    }

    /// Each key with its offset in the file, and its value.
    pub fn all(self) -> Vec<(usize, &'a str, Value<'a>)> {
        match self {
            Self::File(table) => (table.iter())
                .map(|(key, it)| (key.span().start, key.get_ref().as_ref(), Value::File(it)))
                .collect(),
            Self::Fields(fields) => (fields.iter())
                .map(|(key, it)| (0, key.as_str(), Value::Field(it)))
                .collect(),
        }
    }
}
