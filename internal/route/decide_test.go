package route

import (
	"slices"
	"strings"
	"testing"
)

// Each row names the facts that hold, and those that take time and were looked at.
func TestDecide(t *testing.T) {
	for _, row := range []struct {
		facts  string
		want   Verdict
		looked string
	}{
		{"", Elsewhere, ""},
		{"listed", Elsewhere, ""},
		{"own-tsh own-route", OwnTsh, ""},
		{"cluster listed own-route", OwnRoute, ""},
		{"cluster listed vnet", VNet, ""},

		{"cluster pinned", Pinned, "pinned"},
		{"cluster pinned resolves has", Pinned, "pinned"},
		{"cluster pinned listed answers", Pinned, "pinned answers"},
		{"cluster pinned listed", Node, "pinned answers"},
		{"cluster pinned listed general-route", Pinned, "pinned"},
		{"cluster pinned listed leaf", Pinned, "pinned"},

		{"cluster entry resolves", OwnEntry, "pinned resolves"},
		{"cluster entry list", OwnEntry, "pinned"},
		{"cluster entry general-route", OwnEntry, "pinned"},
		{"cluster entry general-route list listed", Node, "pinned"},
		{"cluster entry", Node, "pinned resolves"},
		{"cluster entry list listed answers", OwnEntry, "pinned answers"},
		{"cluster entry list listed leaf", Node, "pinned answers"},

		{"cluster listed resolves answers", Node, "pinned"},
		{"cluster listed absent", Node, "pinned"},
		{"cluster list", Node, "pinned resolves"},
		{"cluster absent", NoSuchNode, ""},

		{"cluster resolves stopped", NoAgent, "pinned resolves"},
		{"cluster resolves stopped listed", Node, "pinned"},
		{"cluster resolves has", Node, "pinned resolves ask"},
		{"cluster resolves lacks", NoSuchNode, "pinned resolves ask"},
		{"cluster resolves", PerhapsNode, "pinned resolves ask"},
		{"cluster general-route lacks", NoSuchNode, "pinned ask"},
		{"cluster general-route", PerhapsNode, "pinned ask"},
	} {
		holds := func(fact string) bool { return slices.Contains(strings.Fields(row.facts), fact) }
		var looked []string
		slow := func(fact string) func() bool {
			return func() bool {
				looked = append(looked, fact)
				return holds(fact)
			}
		}
		got := Decide(Facts{
			RunsOwnTsh: holds("own-tsh"), HasOwnRoute: holds("own-route"), HasVNet: holds("vnet"),
			InCluster: holds("cluster"), InLeaf: holds("leaf"),
			HasGeneralRoute: holds("general-route"), HasOwnEntry: holds("entry"),
			HasList: holds("list"), IsListed: holds("listed"), WasAbsent: holds("absent"),
			IsPinned: slow("pinned"), Resolves: slow("resolves"), Answers: slow("answers"),
			AgentRuns: func() bool { return !holds("stopped") },
			AskCluster: func() Reply {
				looked = append(looked, "ask")
				return map[[2]bool]Reply{{true, false}: Has, {false, true}: Lacks}[[2]bool{holds("has"), holds("lacks")}]
			},
		})
		if got != row.want || strings.Join(looked, " ") != row.looked {
			t.Errorf("%q: got %d after a look at %q, want %d after %q", row.facts, got, looked, row.want, row.looked)
		}
	}
}
