//! What the sub-plans of one query share.

use super::first_rows::FirstRows;
use super::narrowed::Narrowed;
use crate::graph::JoinGraph;
use crate::synopsis::KeyIndex;
use crate::util::bitmap::Bitmap;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Default)]
pub struct Messages {
    narrowed: RefCell<Vec<(usize, u64, Rc<Narrowed>)>>,
    first_rows: RefCell<Vec<(usize, usize, Rc<FirstRows>)>>,
}

impl Messages {
    pub fn first_rows(&self, graph: &JoinGraph, relation: usize, tuples: usize) -> Rc<FirstRows> {
        let mut known = self.first_rows.borrow_mut();
        if let Some(message) = known.iter().find(|message| message.0 == relation && message.1 == tuples) {
            return message.2.clone();
        }
        let first_rows = Rc::new(FirstRows::new(&graph.relations[relation], tuples));
        known.push((relation, tuples, first_rows.clone()));
        first_rows
    }

    pub fn narrowed(&self, relation: usize, index: &KeyIndex, passing: &Bitmap) -> Rc<Narrowed> {
        let mut known = self.narrowed.borrow_mut();
        if let Some(message) =
            known.iter().find(|message| message.0 == relation && message.1 == index.fingerprint)
        {
            return message.2.clone();
        }
        let narrowed = Rc::new(Narrowed::new(index, passing));
        known.push((relation, index.fingerprint, narrowed.clone()));
        narrowed
    }
}
