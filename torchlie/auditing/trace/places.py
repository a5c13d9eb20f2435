"""What to call a site in a report."""

from torchlie.auditing.trace.sites import INPUT, Network, Site
from torchlie.report.findings import label

# The layer to blame, the place in words, and the layers on either side of loose code.
Place = tuple[str, str, tuple[str, ...]]


class Places:
    """`names` has the name of each site that is a layer's own output."""

    def __init__(self, network: Network) -> None:
        self.network = network
        # The model's own untyped site has no row where a typed one follows it.
        self.names = {site.index: site.path for site in self.network.sites if not site.call}
        for output in self.network.outputs:
            site = self.network.sites[output.site]
            if output.call == site.call and not site.entering:
                self.names[output.site] = output.name

    def place(self, site: Site) -> Place:
        source = self.network.sites[max(site.sources)]
        while source.entering and source.index != INPUT:
            source = self.network.sites[max(source.sources)]
        before = self.names.get(source.index, "")
        start = "the input" if source.index == INPUT else f"`{label(before)}`"
        if site.entering:
            parent = site.within[-1]
            owner = f"`{parent}`" if parent else "the model"
            code = "the code or unaudited layers" if self.network.partial else "the code"
            words = f"{code} between {start} and `{site.call}`, in the forward of {owner}"
            return parent, words, (before, site.call)
        name = self.names[site.index]
        if site.typed:
            return name, f"the model's output{site.path}", ()
        owner = f"`{name}`" if site.call else "the model"
        if source.index != INPUT and site.call in source.within:
            return name, f"the code after {start}, in the forward of {owner}", ()
        return name, owner, ()
