//! Where a run takes its ids from. They cannot be computed again, so any doubt is an error.

use datafusion::execution::SessionState;

use super::settle::generation_after;
use super::{HISTORY, IdCounts, cannot_keep};
use crate::error::{Error, Result};
use crate::model::{ChaseOptions, Scenario, SideTable};
use crate::output::{ChaseResult, Draft, Publication, attach};
use crate::warnings::{Warning, WarningKind, warn};

pub enum Lineage {
    /// Ids are labels. If the result being replaced kept its ids, this has its generation.
    Unkept(Option<u64>),
    /// Ids are kept from now on.
    First,
    Continued {
        earlier: ChaseResult,
        /// Its location, if that was given by `ids_from`. Publishing guards the run's own.
        elsewhere: Option<String>,
    },
}

impl Lineage {
    /// `into` is the location that the run publishes to, and its claim on that.
    pub async fn open(
        state: &SessionState,
        options: &ChaseOptions,
        into: Option<(&str, &Publication)>,
    ) -> Result<Self> {
        let replaced = into.and_then(|(_, publication)| publication.replaced_generation());
        let keeps = options.keep_ids == Some(true) || replaced.is_some();
        let location = match (options.keep_ids, &options.ids_from, into) {
            (Some(false), Some(_), _) => {
                return Err(Error::new("ids_from keeps ids, but keep_ids is false")
                    .hint("leave out one of the two options"));
            }
            (Some(false), None, _) => return Ok(Self::Unkept(replaced)),
            (_, Some(location), _) => location.as_str(),
            (Some(true), None, None) => {
                return Err(Error::new("keep_ids needs a location to keep the ids in")
                    .hint("write CHASE INTO 'location', or name an earlier result with ids_from"));
            }
            (_, None, Some((location, it))) if keeps && it.replaces_result() => location,
            (_, None, into) => {
                if let Some((location, publication)) = into.filter(|_| options.overwrite) {
                    refuse_lost_manifest(location, publication, keeps).await?;
                }
                return Ok(if keeps {
                    Self::First
                } else {
                    Self::Unkept(None)
                });
            }
        };
        let earlier = attach(state, location).await.map_err(cannot_keep)?;
        let next = generation_after(Some(&earlier));
        if let Some(replaced) = replaced.filter(|&replaced| replaced > next) {
            let text = format!(
                "ids_from takes this location back from generation {replaced} to {next}: the ids \
                 of those in between are discarded, and nothing records how"
            );
            warn(state.config(), WarningKind::LostIds, text);
        }
        Ok(Self::Continued {
            earlier,
            elsewhere: options.ids_from.clone(),
        })
    }

    pub fn generation(&self) -> Option<u64> {
        match self {
            Self::Unkept(_) => None,
            _ => Some(generation_after(self.earlier())),
        }
    }

    pub fn side_tables(&self) -> &'static [SideTable] {
        self.generation().map_or(&[], |_| &HISTORY)
    }

    /// Whether some labels may be replaced.
    pub fn rewrites(&self) -> bool {
        self.earlier().is_some()
    }

    /// Gives `draft` its ids and their history, and returns the counts of each target table. The
    /// `warnings` so far get the ids too.
    pub async fn keep_ids(
        &self,
        draft: &mut Draft,
        scenario: &Scenario,
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<Vec<IdCounts>>> {
        let Self::Unkept(replaced) = self else {
            let kept = super::keep_ids(draft, scenario, self.earlier(), warnings);
            return kept.await.map(Some);
        };
        warnings.extend(replaced.map(|generation| {
            let text = format!(
                "keep_ids false discards the ids that this location has kept up to generation \
                 {generation}: any id may change, and nothing records how"
            );
            Warning::new(WarningKind::LostIds, text)
        }));
        Ok(None)
    }

    /// Fails if the result that `ids_from` names is no longer the one that was read.
    pub async fn confirm(&self, state: &SessionState) -> Result<()> {
        let Self::Continued {
            earlier,
            elsewhere: Some(location),
        } = self
        else {
            return Ok(());
        };
        if attach(state, location).await.map_err(cannot_keep)?.run == earlier.run {
            return Ok(());
        }
        Err(Error::new(format!(
            "another run replaced the result at '{location}' while this one took its ids"
        ))
        .hint("nothing was published; run again"))
    }

    fn earlier(&self) -> Option<&ChaseResult> {
        match self {
            Self::Continued { earlier, .. } => Some(earlier),
            _ => None,
        }
    }
}

/// Files without a manifest are a damaged result, and not an empty location.
async fn refuse_lost_manifest(location: &str, into: &Publication, keeps: bool) -> Result<()> {
    if into.replaces_result() {
        return Ok(());
    }
    let folder = if keeps {
        ""
    } else {
        SideTable::RetiredIds.name()
    };
    match into.stray_part(folder).await? {
        Some(part) => Err(cannot_keep(Error::new(format!(
            "'{location}' has its file '{part}', but no manifest"
        )))),
        None => Ok(()),
    }
}
