package route

import (
	"slices"
	"strings"
	"testing"
)

// factsFrom returns the Facts in which exactly the named ones are true.
func factsFrom(names []string) Facts {
	has := func(name string) bool { return slices.Contains(names, name) }
	lazily := func(name string) func() bool { return func() bool { return has(name) } }
	return Facts{
		RunsOwnTsh: has("own-tsh"), HasOwnRoute: has("own-route"), HasVNet: has("vnet"), HasOwnEntry: has("own-entry"),
		IsHostAccepted: has("host-accepted"), IsClusterAccepted: has("cluster-accepted"),
		IsPinned: lazily("pinned"), HasOtherCA: lazily("other-ca"),
		InCluster: has("in-cluster"), IsListed: has("listed"), ClusterOwnsDomain: has("owns-domain"), Resolves: lazily("resolves"),
	}
}

func TestDecide(t *testing.T) {
	for _, c := range []struct {
		facts    string
		want     Verdict
		teleport bool
	}{
		{"own-tsh", OwnTsh, false},
		{"own-tsh in-cluster listed pinned", OwnTsh, false},
		{"own-route in-cluster listed host-accepted", OwnRoute, false},
		{"", OutsideClusters, false},
		{"host-accepted", OutsideClusters, false},
		{"in-cluster vnet listed host-accepted", VNet, false},
		{"in-cluster host-accepted pinned own-entry other-ca resolves", Accepted, true},
		{"in-cluster own-entry listed cluster-accepted", OwnEntry, false},
		{"in-cluster pinned listed cluster-accepted", Pinned, false},
		{"in-cluster other-ca listed", OtherCA, false},
		{"in-cluster other-ca listed cluster-accepted resolves", Listed, true},
		{"in-cluster other-ca cluster-accepted resolves", Unlisted, false},
		{"in-cluster listed resolves", Listed, true},
		{"in-cluster owns-domain resolves", TeleportDomain, true},
		{"in-cluster", Unresolved, true},
		{"in-cluster resolves", Unlisted, false},
	} {
		got := Decide(factsFrom(strings.Fields(c.facts)))
		if got != c.want || got.UsesTeleport() != c.teleport {
			t.Errorf("%q: got verdict %d (Teleport: %t), want %d (%t)", c.facts, got, got.UsesTeleport(), c.want, c.teleport)
		}
	}
}

func TestOthersNeverOverrideTheUsersFiles(t *testing.T) {
	controlledByOthers := []string{"in-cluster", "listed", "owns-domain", "resolves"}
	for _, described := range []string{"own-route", "own-entry", "pinned", "other-ca"} {
		for subset := range 1 << len(controlledByOthers) {
			names := []string{described}
			for i, name := range controlledByOthers {
				if subset&(1<<i) != 0 {
					names = append(names, name)
				}
			}
			if Decide(factsFrom(names)).UsesTeleport() {
				t.Errorf("%q goes through Teleport", names)
			}
		}
	}
}
