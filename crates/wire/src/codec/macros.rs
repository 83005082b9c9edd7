//! Macros that declare a type and its encoding together, one for each kind of BARE type.

/// Declares structs that are encoded as their fields in order.
#[macro_export]
macro_rules! record {
    ($(
        $(#[$meta:meta])*
        $vis:vis struct $name:ident {
            $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty),* $(,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        $vis struct $name { $($(#[$field_meta])* $field_vis $field: $type),* }

        impl $crate::Wire for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                $($crate::Wire::encode(&self.$field, out);)*
            }

            fn decode(
                input: &mut $crate::codec::Reader,
            ) -> ::core::result::Result<Self, $crate::DecodeError> {
                Ok(Self { $($field: $crate::Wire::decode(input)?),* })
            }
        }
    )*};
}

/// Declares structs that are encoded as the version tag 0 and then their fields in order.
#[macro_export]
macro_rules! versioned {
    ($(
        $(#[$meta:meta])*
        $vis:vis struct $name:ident {
            $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty),* $(,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        $vis struct $name { $($(#[$field_meta])* $field_vis $field: $type),* }

        impl $crate::Wire for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                out.push(0);
                $($crate::Wire::encode(&self.$field, out);)*
            }

            fn decode(
                input: &mut $crate::codec::Reader,
            ) -> ::core::result::Result<Self, $crate::DecodeError> {
                input.version_zero(stringify!($name))?;
                Ok(Self { $($field: $crate::Wire::decode(input)?),* })
            }
        }
    )*};
}

/// Declares enums that are encoded as a tag and then the variant's payload, if it has one.
/// Variants are written `0 => Name(Payload)` or `1 => Name`.
#[macro_export]
macro_rules! choice {
    ($(
        $(#[$meta:meta])*
        $vis:vis enum $name:ident {
            $($(#[$variant_meta:meta])* $tag:literal => $variant:ident $(($type:ty))?),* $(,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[allow(clippy::large_enum_variant)]
        $vis enum $name { $($(#[$variant_meta])* $variant $(($type))?),* }

        impl $crate::Wire for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $(($crate::choice!(@bind payload $type)))? => {
                        $crate::codec::put_varint(out, $tag);
                        $(<$type as $crate::Wire>::encode(payload, out);)?
                    }
                )*}
            }

            fn decode(
                input: &mut $crate::codec::Reader,
            ) -> ::core::result::Result<Self, $crate::DecodeError> {
                match input.varint()? {
                    $($tag => Ok(Self::$variant $((<$type as $crate::Wire>::decode(input)?))?),)*
                    tag => {
                        Err($crate::DecodeError::UnknownTag { type_name: stringify!($name), tag })
                    }
                }
            }
        }
    )*};
    (@bind $binding:ident $type:ty) => {
        $binding
    };
}
