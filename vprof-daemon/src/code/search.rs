//! Finds the functions that the user names.

use anyhow::ensure;

use super::{Code, MAIN, Place};
use crate::analysis::FunctionId;
use crate::binary::{Callee, Name};

impl Code {
    /// The functions of that name, then their clones, in the executable or else in a library.
    pub fn find(&mut self, name: &str) -> anyhow::Result<Vec<FunctionId>> {
        let mut places: Vec<Place> = self.modules[MAIN]
            .binary
            .find(name)
            .into_iter()
            .map(|address| (MAIN, address))
            .collect();
        if places.is_empty() {
            places = self
                .find_import(name)
                .map_or_else(|| self.find_in_libraries(name), |place| vec![place]);
        }
        if places.is_empty() {
            places = self.modules[MAIN]
                .binary
                .find_or_explain(name)?
                .into_iter()
                .map(|address| (MAIN, address))
                .collect();
        }
        let module = places.first().map_or(MAIN, |place| place.0);
        ensure!(
            self.modules.may_probe(module),
            "{name} is in {}, where a probe for PostgreSQL's backends would slow every program on \
             this machine; name a function of the server that calls it",
            self.modules[module].path.display()
        );
        Ok(places
            .into_iter()
            .map(|place| self.function_at(place))
            .collect())
    }

    /// What the executable's calls of `name` really reach: for an IFUNC, the chosen implementation.
    fn find_import(&mut self, name: &str) -> Option<Place> {
        let (_, site) = self.modules[MAIN].binary.import_callers(name).pop()?;
        let Callee::Import { got, .. } = site.callee else {
            return None;
        };
        let runtime = self.read_slot(MAIN, got)?;
        let place = self
            .function_around(0, runtime)
            .filter(|place| place.0 != MAIN)?;
        let id = self.function_at(place);
        self.function(id).name = Some(Name {
            text: name.to_owned(),
            inferred: false,
        });
        Some(place)
    }

    fn find_in_libraries(&mut self, name: &str) -> Vec<Place> {
        let libraries = self.modules.libraries();
        let in_library = |mapped| {
            let module = self.modules.open(&mapped)?;
            let found = self.modules[module].binary.find(name);
            (!found.is_empty())
                .then(|| found.into_iter().map(|address| (module, address)).collect())
        };
        libraries
            .into_iter()
            .find_map(in_library)
            .unwrap_or_default()
    }
}
