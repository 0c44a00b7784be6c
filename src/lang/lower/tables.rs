//! Evaluates the definition of a constant table, and checks that the table is rectangular and of one sort.

use super::places::ConstantTable;
use super::value::Sort;
use super::visibility::Reader;
use super::{Lowering, Meaning};
use crate::base::diagnostic::Diagnostic;
use crate::base::source::Span;
use crate::lang::core::{Quantity, Value};
use crate::lang::syntax::ast::{Expr, ExprKind, Name};

/// The items of a table so far, with the last index running fastest.
#[derive(Default)]
struct TableItems {
    items: Vec<Quantity>,
    /// The sort of the first item, and its span.
    sort: Option<(Sort, Span)>,
}

impl Lowering<'_> {
    /// The table that the definition of a constant gives, or `None` if it defines a single number.
    pub(super) fn table_definition(
        &mut self,
        name: &Name,
        definition: &Expr,
    ) -> Option<ConstantTable> {
        let is_written_out =
            matches!(definition.kind, ExprKind::Table(_) | ExprKind::TableOver(..));
        (is_written_out || self.is_row(definition)).then(|| {
            let mut found = TableItems::default();
            let shape = self.table(definition, &mut found);
            let symbols = matches!(found.sort, Some((Sort::Symbol, _)));
            ConstantTable::of_items(&name.text, shape, found.items, symbols)
        })
    }

    /// Whether an expression names a table, or a row of one.
    fn is_row(&mut self, expr: &Expr) -> bool {
        expr.as_place().is_some_and(|(name, indices)| {
            matches!(self.resolve(name, expr.span), Meaning::Table(table) if indices.len() < table.shape.len())
        })
    }

    /// Whether an item of a table is a symbol.
    fn is_symbol(&mut self, expr: &Expr) -> bool {
        match (&expr.kind, expr.as_place()) {
            (ExprKind::Cases(_, otherwise), _) => self.is_symbol(otherwise),
            (_, Some((name, _))) => match self.resolve(name, expr.span) {
                Meaning::Table(table) => table.symbols,
                meaning => matches!(meaning, Meaning::Symbol(_)),
            },
            _ => false,
        }
    }

    /// Adds the items of a table, or a single item, to `found`. Returns the shape of what was added.
    fn table(&mut self, expr: &Expr, found: &mut TableItems) -> Vec<usize> {
        let before = self.report.faults;
        let rows: Vec<_> = match &expr.kind {
            ExprKind::Table(rows) => {
                rows.iter().map(|row| (self.table(row, found), row.span)).collect()
            }
            ExprKind::TableOver(row, over) => {
                self.over(over, |this, _| (this.table(row, found), row.span))
            }
            _ => return self.item(expr, found),
        };
        let Some((first, first_span)) = rows.first() else {
            if self.report.faults == before {
                self.report.error(
                    expr.span,
                    "this table has no items",
                    "give its range at least one value",
                );
            }
            return vec![0];
        };
        if let Some((other, span)) =
            rows.iter().find(|row| row.0 != *first).filter(|_| self.report.faults == before)
        {
            let size = |shape: &[usize]| match shape {
                [] => "a single item".to_owned(),
                _ => format!(
                    "a row of {}",
                    shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" by ")
                ),
            };
            let error =
                Diagnostic::error("the rows of a table must be alike").at(*span, size(other));
            self.report.add(
                error
                    .at(*first_span, size(first))
                    .help("a table is rectangular; fill short rows with 0"),
            );
        }
        [&[rows.len()], &first[..]].concat()
    }

    fn item(&mut self, expr: &Expr, found: &mut TableItems) -> Vec<usize> {
        let sort = if self.is_symbol(expr) { Sort::Symbol } else { Sort::Number };
        let first = *found.sort.get_or_insert((sort, expr.span));
        self.same_sort((sort, expr.span), first, "this table mixes symbols and numbers");
        if self.is_row(expr) {
            let (shape, items) = self.constant_row(expr).unwrap_or_default();
            if self.spend(items.len(), expr.span) {
                found.items.extend(items);
            }
            return shape;
        }
        found.items.push(match sort {
            Sort::Symbol => match self.value(expr, Reader::Constant).0.positive() {
                Value::Symbol(code) => Quantity::whole(code),
                _ => {
                    self.report.error(
                        expr.span,
                        "this symbol is not known",
                        "give the constants that select it values in range",
                    );
                    Quantity::whole(0)
                }
            },
            _ => self.constant(expr),
        });
        Vec::new()
    }
}
