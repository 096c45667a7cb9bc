package hosts

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"hwagent/internal/teleport/nodes"
)

func host(name, cluster string, labels map[string]string) (h nodes.Host) {
	h.Host, h.Cluster, h.Labels = name, cluster, labels
	return h
}

func TestDifferentSourcesNeverShareAGroup(t *testing.T) {
	long := strings.Repeat("x", maxGroupNameLen)
	hashed := groupSource{kind: "cluster", name: "example.com"}.distinctName()
	for name, hosts := range map[string][]nodes.Host{
		"clusters":       {host("a", "example.com", nil), host("b", "example-com", nil)},
		"punctuation":    {host("a", "a", map[string]string{"env": "a.b"}), host("b", "b", map[string]string{"env": "a-b"})},
		"an equals sign": {host("a", "a", map[string]string{"k=x": "y"}), host("b", "b", map[string]string{"k": "x=y"})},
		"long values":    {host("a", "a", map[string]string{"k": long + "1"}), host("b", "b", map[string]string{"k": long + "2"})},
		"an imitation": {
			host("a", "example.com", nil), host("b", "example-com", nil), host("c", strings.TrimPrefix(hashed, "cluster"), nil),
		},
	} {
		groups, warnings := Report{Hosts: hosts}.groups()
		want := len(hosts) + len(hosts[0].Labels) + len(hosts[1].Labels)
		if len(groups) != want || len(warnings) != 2 {
			t.Errorf("%s: want %d groups and 2 warnings, got %q and %q", name, want, groups, warnings)
		}
	}
}

func TestUnambiguousGroupsKeepTheirNames(t *testing.T) {
	labels := map[string]string{"env": "prod", "teleport.internal/x": "y"}
	groups, warnings := Report{Hosts: []nodes.Host{host("a", "example.com", labels), host("b", "example.com", labels)}}.groups()
	want := map[string][]string{"cluster_example_com": {"a", "b"}, "label_env_prod": {"a", "b"}}
	if !maps.EqualFunc(groups, want, slices.Equal) || warnings != nil {
		t.Errorf("got %q and %q", groups, warnings)
	}
}

func TestFilteredHostsCanMakeANameAmbiguous(t *testing.T) {
	groups, _ := Report{
		Clusters:    []Cluster{{Name: "corp.test"}, {Name: "corp-test"}},
		Hosts:       []nodes.Host{host("a", "corp-test", map[string]string{"env": "a-b"})},
		filteredOut: []nodes.Host{host("b", "corp-test", map[string]string{"env": "a.b"})},
	}.groups()
	if len(groups) != 2 || groups["cluster_corp_test"] != nil || groups["label_env_a_b"] != nil {
		t.Errorf("got %q", groups)
	}
}
