"""Telling every drone how much the obstacles in the way weaken each of its links, where there is `wall_loss`."""

from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.observation import Key, Keys


class LinkLoss(Sensor):
    """The simulated links of a controller draw their losses from this key."""

    thread_safe = True

    def keys(self) -> Keys:
        return {"link_loss": Key((self.team.max_links,))}

    def sense_batch(self, batch: Batch) -> None:
        batch.obs["link_loss"][batch.worlds] = batch.episode.link_loss[batch.worlds]
