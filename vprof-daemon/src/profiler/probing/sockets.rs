//! Under `--watch`, takes PostgreSQL's boundaries from its sockets for as long as that is exact.

use super::Probing;
use crate::adapter::socket_boundaries;
use crate::code::{Code, MAIN};

impl Probing {
    /// Call it before the first plan. Where it cannot be done, the probes on hooks stay.
    pub(super) fn delimit_at_sockets(&mut self, code: &Code) {
        if let Some(boundaries) = socket_boundaries(code.modules[MAIN].image(), &code.adapter) {
            let outcome = self.probes.kernel.follow_sockets(boundaries);
            let outcome = outcome.inspect_err(|error| log::debug!("no sockets: {error:#}"));
            self.boundaries.has_hooks = outcome.is_err();
        }
    }

    /// Goes back to probes for good, once the kernel has met a request that needs them.
    pub(super) fn fall_back_on_hooks(&mut self) -> anyhow::Result<()> {
        if !self.boundaries.has_hooks && self.probes.kernel.do_sockets_fall_short()? {
            log::debug!("a request was not one statement, so probes delimit transactions");
            self.probes.detach()?;
            self.probes.kernel.stop_following_sockets()?;
            (self.boundaries.has_hooks, self.is_plan_stale) = (true, true);
        }
        Ok(())
    }
}
