//! The twenty replaceable forms of `new` and `delete`, and which of them calls which by default, as
//! `[new.delete]` in the C++ standard says.

/// Declares [`Form`] from a table with a row for each form.
macro_rules! forms {
    ($($form:ident = $symbol:literal $(calls $callee:ident)?;)*) => {
        #[derive(Clone, Copy)]
        #[repr(u8)]
        pub(super) enum Form {
            $($form),*
        }

        impl Form {
            pub const ALL: [Self; 20] = [$(Self::$form),*];

            /// Its mangled name.
            pub fn symbol(self) -> &'static str {
                match self {
                    $(Self::$form => $symbol),*
                }
            }

            /// The form that its default definition calls, unless that does the work itself. A
            /// callee takes a size or a block, and at most an alignment after it.
            pub fn callee(self) -> Option<Self> {
                match self {
                    $($(Self::$form => Some(Self::$callee),)?)*
                    _ => None,
                }
            }
        }
    };
}

forms! {
    New = "_Znwm";
    NewArray = "_Znam" calls New;
    NewNothrow = "_ZnwmRKSt9nothrow_t" calls New;
    NewArrayNothrow = "_ZnamRKSt9nothrow_t" calls NewArray;
    Delete = "_ZdlPv";
    DeleteArray = "_ZdaPv" calls Delete;
    DeleteSized = "_ZdlPvm" calls Delete;
    DeleteArraySized = "_ZdaPvm" calls DeleteArray;
    DeleteNothrow = "_ZdlPvRKSt9nothrow_t" calls Delete;
    DeleteArrayNothrow = "_ZdaPvRKSt9nothrow_t" calls DeleteArray;
    AlignedNew = "_ZnwmSt11align_val_t";
    AlignedNewArray = "_ZnamSt11align_val_t" calls AlignedNew;
    AlignedNewNothrow = "_ZnwmSt11align_val_tRKSt9nothrow_t" calls AlignedNew;
    AlignedNewArrayNothrow = "_ZnamSt11align_val_tRKSt9nothrow_t" calls AlignedNewArray;
    AlignedDelete = "_ZdlPvSt11align_val_t";
    AlignedDeleteArray = "_ZdaPvSt11align_val_t" calls AlignedDelete;
    AlignedDeleteSized = "_ZdlPvmSt11align_val_t" calls AlignedDelete;
    AlignedDeleteArraySized = "_ZdaPvmSt11align_val_t" calls AlignedDeleteArray;
    AlignedDeleteNothrow = "_ZdlPvSt11align_val_tRKSt9nothrow_t" calls AlignedDelete;
    AlignedDeleteArrayNothrow = "_ZdaPvSt11align_val_tRKSt9nothrow_t" calls AlignedDeleteArray;
}

impl Form {
    /// Whether it is a form of `new` that returns null in the place of an exception.
    pub fn is_nothrow_new(self) -> bool {
        matches!(
            self,
            Self::NewNothrow
                | Self::NewArrayNothrow
                | Self::AlignedNewNothrow
                | Self::AlignedNewArrayNothrow
        )
    }
}
