//! Reads a crate's source files, and lists which of the crate's own paths each module names.

use std::collections::BTreeMap;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{
    Attribute, Expr, ExprLit, ImplItem, Item, ItemMod, ItemUse, Lit, Meta, UseTree, Visibility,
};

/// The segments of a path. Unless a comment says otherwise, it starts at the crate's root.
pub type ItemPath = Vec<String>;

/// Gives the text of a file, by its path below `src`.
type ReadFile<'a> = &'a dyn Fn(&str) -> Option<String>;

/// One place where a module names something of its own crate.
pub struct Reference {
    pub file: String,
    pub module: ItemPath,
    pub target: ItemPath,
    /// Whether it is a `pub use`, which only passes a name on.
    pub is_export: bool,
}

/// What a crate declares and names, without its `#[cfg(test)]` code.
#[derive(Default)]
pub struct Crate {
    /// Every module, in the order of declaration.
    modules: Vec<ItemPath>,
    /// For each name that a `use` or a `#[macro_export]` puts in a module, where it comes from.
    imports: BTreeMap<ItemPath, ItemPath>,
    pub references: Vec<Reference>,
}

impl Crate {
    /// Reads `lib.rs`, and every file that it leads to.
    pub fn read(read_file: ReadFile) -> Self {
        let mut reader = Reader {
            read_file,
            found: Self::default(),
            file: String::new(),
            module: Vec::new(),
            children: Vec::new(),
        };
        reader.read_first_of(&["lib.rs".into()]);
        reader.found
    }

    /// The names of the modules that `parent` declares, in order.
    pub fn children_of(&self, parent: &[String]) -> Vec<String> {
        let child = |module: &ItemPath| match module.strip_prefix(parent) {
            Some([name]) => Some(name.clone()),
            _ => None,
        };
        self.modules.iter().filter_map(child).collect()
    }

    /// Where `path` leads, if it goes through a name that `parent` or a module above it imports.
    pub fn follow_imports(&self, path: &[String], parent: &[String]) -> ItemPath {
        let mut path = path.to_vec();
        for length in 1..=parent.len() + 1 {
            if let Some(name) = path.get(..length)
                && !self.modules.iter().any(|module| module == name)
                && let Some(origin) = self.imports.get(name)
            {
                path = [origin, &path[length..]].concat();
            }
        }
        path
    }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        let Ok(list) = attribute.meta.require_list() else { return false };
        let condition = list.tokens.to_string().replace(' ', "");
        list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
    })
}

/// The attributes of each kind of item that can name a path.
fn attributes_of(item: &Item) -> &[Attribute] {
    match item {
        Item::Const(item) => &item.attrs,
        Item::Enum(item) => &item.attrs,
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Macro(item) => &item.attrs,
        Item::Mod(item) => &item.attrs,
        Item::Static(item) => &item.attrs,
        Item::Struct(item) => &item.attrs,
        Item::Trait(item) => &item.attrs,
        Item::Type(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => &[],
    }
}

/// Walks through a crate's syntax, and fills a [`Crate`].
struct Reader<'a> {
    read_file: ReadFile<'a>,
    found: Crate,
    /// The file and the module that are being read, and the modules that this one declares.
    file: String,
    module: ItemPath,
    children: Vec<String>,
}

impl Reader<'_> {
    /// Reads the first of these files that exists, as the body of the current module.
    fn read_first_of(&mut self, files: &[String]) {
        let found = files.iter().find_map(|file| Some((file, (self.read_file)(file)?)));
        let (file, text) = found.unwrap_or_else(|| panic!("none of {files:?} exists"));
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
        let outer_file = std::mem::replace(&mut self.file, file.clone());
        self.read_items(&syntax.items);
        self.file = outer_file;
    }

    /// The files that may hold the current module, which `declaration` has no body for.
    fn files_of(&self, declaration: &ItemMod) -> Vec<String> {
        for attribute in declaration.attrs.iter().filter(|it| it.path().is_ident("path")) {
            if let Meta::NameValue(pair) = &attribute.meta
                && let Expr::Lit(ExprLit { lit: Lit::Str(file), .. }) = &pair.value
            {
                let beside = Path::new(&self.file).with_file_name(file.value());
                return vec![beside.to_string_lossy().into()];
            }
        }
        let stem = self.module.join("/");
        vec![format!("{stem}.rs"), format!("{stem}/mod.rs")]
    }

    fn read_items(&mut self, items: &[Item]) {
        let children = items.iter().filter_map(|item| match item {
            Item::Mod(child) if !is_test_only(&child.attrs) => Some(child.ident.to_string()),
            _ => None,
        });
        let outer_children = std::mem::replace(&mut self.children, children.collect());
        for item in items {
            self.visit_item(item);
        }
        self.children = outer_children;
    }

    /// Makes a path as it is written start at the root. `None` if it does not start with `crate`,
    /// `self`, `super` or a child module: it is then of another crate, or its `use` was seen.
    fn resolve(&self, written: &[String]) -> Option<ItemPath> {
        let first = written.first()?;
        // A single word is a variable, even if a module has the same name.
        let is_own =
            ["crate", "self", "super"].contains(&first.as_str()) || self.children.contains(first);
        if !is_own || written.len() == 1 {
            return None;
        }
        let mut path = self.module.clone();
        for segment in written {
            match segment.as_str() {
                "crate" => path.clear(),
                "self" => {}
                "super" => _ = path.pop(),
                _ => path.push(segment.clone()),
            }
        }
        Some(path)
    }

    fn reference(&self, written: &[String]) -> Option<Reference> {
        let target = self.resolve(written)?;
        Some(Reference {
            file: self.file.clone(),
            module: self.module.clone(),
            target,
            is_export: false,
        })
    }

    /// Records each leaf of a `use`, where `prefix` is the path as written so far.
    fn read_use(&mut self, prefix: &[String], tree: &UseTree, visibility: &Visibility) {
        let extended = |segment: &dyn ToString| [prefix, &[segment.to_string()]].concat();
        let (written, name) = match tree {
            UseTree::Path(path) => {
                return self.read_use(&extended(&path.ident), &path.tree, visibility);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.read_use(prefix, tree, visibility);
                }
                return;
            }
            UseTree::Name(leaf) => (extended(&leaf.ident), leaf.ident.to_string()),
            UseTree::Rename(leaf) => (extended(&leaf.ident), leaf.rename.to_string()),
            UseTree::Glob(_) => (extended(&"*"), "*".into()),
        };
        let Some(mut reference) = self.reference(&written) else { return };
        reference.is_export = !matches!(visibility, Visibility::Inherited);
        assert!(
            !(self.module.is_empty() && name == "*"),
            "a glob in lib.rs hides which layer a name is from: list the names"
        );
        self.found.imports.insert([&self.module[..], &[name]].concat(), reference.target.clone());
        self.found.references.push(reference);
    }

    /// Records the paths among the tokens of a macro. `prefix` is what stands before them, if they
    /// are the inside of `prefix::{…}`.
    fn read_tokens(&mut self, prefix: &[String], tokens: TokenStream) {
        let mut written = prefix.to_vec();
        let mut colons = 0;
        for token in tokens {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            let continues_path = colons == 2;
            colons = 0;
            if !continues_path {
                self.end_path(&mut written, prefix);
            }
            match token {
                TokenTree::Ident(segment) => written.push(segment.to_string()),
                TokenTree::Group(group) => {
                    let before = std::mem::replace(&mut written, prefix.to_vec());
                    self.read_tokens(&before, group.stream());
                }
                _ => {}
            }
        }
        self.end_path(&mut written, prefix);
    }

    /// Records the path that `read_tokens` has gathered, if any, and starts another.
    fn end_path(&mut self, written: &mut ItemPath, prefix: &[String]) {
        if written.len() > prefix.len() {
            self.found.references.extend(self.reference(written));
            written.truncate(prefix.len());
        }
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item(&mut self, item: &Item) {
        if !is_test_only(attributes_of(item)) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        if !matches!(item, ImplItem::Fn(method) if is_test_only(&method.attrs)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, item: &ItemMod) {
        self.module.push(item.ident.to_string());
        if !self.found.modules.contains(&self.module) {
            self.found.modules.push(self.module.clone());
        }
        match &item.content {
            Some((_, items)) => self.read_items(items),
            None => self.read_first_of(&self.files_of(item)),
        }
        self.module.pop();
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.read_use(&[], &item.tree, &item.vis);
    }

    fn visit_item_macro(&mut self, item: &syn::ItemMacro) {
        let is_exported = item.attrs.iter().any(|it| it.path().is_ident("macro_export"));
        if is_exported && let Some(name) = &item.ident {
            self.found.imports.insert(vec![name.to_string()], self.module.clone());
        }
        self.visit_macro(&item.mac);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.read_tokens(&[], call.tokens.clone());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let written: Vec<_> = path.segments.iter().map(|it| it.ident.to_string()).collect();
        self.found.references.extend(self.reference(&written));
        visit::visit_path(self, path);
    }

    /// `pub(in crate::heap)` names a module, but uses nothing of it.
    fn visit_visibility(&mut self, _: &Visibility) {}
}
