//! Which column of a size profile holds what, going by its header.
//!
//! A header that names all three columns may have them in any order, among others. Otherwise they
//! are taken to be in the usual order, since the header may be in another language. A header that
//! speaks against that order is an error, which names the column that it lacks.

/// One of the three values of a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    Size,
    Rate,
    Live,
}

impl Field {
    /// In the usual order.
    pub const ALL: [Self; 3] = [Self::Size, Self::Rate, Self::Live];

    pub fn name(self) -> &'static str {
        match self {
            Self::Size => "size",
            Self::Rate => "allocation rate",
            Self::Live => "live count",
        }
    }

    /// The word that marks its column beyond doubt.
    fn keyword(self) -> &'static str {
        match self {
            Self::Size => "size",
            Self::Rate => "rate",
            Self::Live => "live",
        }
    }

    /// A word that marks its column if none has the keyword.
    fn hint(self) -> &'static str {
        match self {
            Self::Size => "bytes",
            Self::Rate => "alloc",
            Self::Live => "count",
        }
    }
}

/// A row of titles, and the columns that it names.
pub(super) struct Header {
    titles: Vec<String>,
    /// The index of each [`Field`]'s column, in the order of [`Field::ALL`].
    named: Vec<Option<usize>>,
}

impl Header {
    /// `None` unless it names some column.
    pub fn read(cells: &[&str]) -> Option<Self> {
        let titles: Vec<_> = cells.iter().map(|cell| cell.to_lowercase()).collect();
        let mut named = Vec::new();
        for field in Field::ALL {
            let find = |word: &str| {
                let mut free = (0..titles.len()).filter(|&column| !named.contains(&Some(column)));
                free.find(|&column| titles[column].contains(word))
            };
            let column = find(field.keyword()).or_else(|| find(field.hint()));
            named.push(column);
        }
        named.iter().any(Option::is_some).then_some(Self { titles, named })
    }

    pub fn is_complete(&self) -> bool {
        self.named.iter().all(Option::is_some)
    }

    /// Whether some title has a field's keyword, though that field's usual column has not.
    fn contradicts_usual_order(&self) -> bool {
        Field::ALL.iter().enumerate().any(|(usual, field)| {
            let has_keyword = |title: &String| title.contains(field.keyword());
            self.titles.iter().any(has_keyword) && !self.titles.get(usual).is_some_and(has_keyword)
        })
    }

    fn missing_columns(&self) -> String {
        let missing: Vec<_> = Field::ALL
            .iter()
            .zip(&self.named)
            .filter(|(_, column)| column.is_none())
            .map(|(field, _)| format!("the {} (`{}`)", field.name(), field.keyword()))
            .collect();
        format!("the size profile has no column for {}", missing.join(" or "))
    }
}

/// Which cell of a row holds which value.
pub(super) struct Columns {
    /// In the order of [`Field::ALL`].
    indices: Vec<usize>,
    /// The most cells that a row may have.
    pub count: usize,
}

impl Columns {
    /// The columns of a table whose first row of data has `width` cells.
    pub fn new(header: Option<&Header>, width: usize) -> Result<Self, String> {
        let usual_width = Field::ALL.len();
        match header {
            Some(header) if header.is_complete() => Ok(Self {
                indices: header.named.iter().flatten().copied().collect(),
                count: header.titles.len(),
            }),
            // This header lacks a column, and the usual order cannot stand in for it. A row of
            // another width than the data is the table's caption, and is ignored.
            Some(header)
                if header.titles.len() == width
                    && (width != usual_width || header.contradicts_usual_order()) =>
            {
                Err(header.missing_columns())
            }
            _ => Ok(Self { indices: (0..usual_width).collect(), count: usual_width }),
        }
    }

    pub fn index_of(&self, field: Field) -> usize {
        self.indices[field as usize]
    }
}
