package hosts

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"hwagent/internal/teleport/nodes"
	"hwagent/internal/text"
)

// maxGroupNameLen is well below YAML's limit on the length of a key.
const maxGroupNameLen = 200

var invalidGroupChar = regexp.MustCompile(`[^A-Za-z0-9_]`)

// A groupSource is the cluster or the label that an Ansible group stands for.
type groupSource struct {
	kind  string // "cluster" or "label"
	name  string
	value string // A cluster has none.
}

func (s groupSource) String() string {
	if s.kind == "cluster" {
		return s.name
	}
	return s.name + "=" + s.value
}

// plainName returns the name that the group gets unless another source has the same one.
func (s groupSource) plainName() string { return groupName(s.kind + "_" + s.String()) }

// distinctName returns the name for a group whose plain name is ambiguous. It has a hash directly after the
// kind, where every plain name has an underscore. A node therefore cannot choose a label whose plain name
// equals it.
func (s groupSource) distinctName() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q%q", s.name, s.value))
	return groupName(fmt.Sprintf("%s%x_%s", s.kind, sum[:8], s))
}

func groupName(s string) string {
	s = invalidGroupChar.ReplaceAllString(s, "_")
	return s[:min(len(s), maxGroupNameLen)]
}

func sourcesOf(h nodes.Host) []groupSource {
	sources := []groupSource{{kind: "cluster", name: h.Cluster}}
	for key, value := range h.Labels {
		if isShown(key) {
			sources = append(sources, groupSource{"label", key, value})
		}
	}
	return sources
}

// groups returns the hosts of each group, and a warning for each plain name that is ambiguous.
// A name is ambiguous even if the other source has no host in this report.
func (r Report) groups() (groups map[string][]string, warnings []string) {
	members := make(map[groupSource][]string)
	for _, c := range r.Clusters {
		members[groupSource{kind: "cluster", name: c.Name}] = nil
	}
	for _, h := range r.filteredOut {
		for _, source := range sourcesOf(h) {
			members[source] = nil
		}
	}
	for _, h := range r.Hosts {
		for _, source := range sourcesOf(h) {
			members[source] = append(members[source], h.Host)
		}
	}
	sourcesPerName := make(map[string]int)
	for source := range members {
		sourcesPerName[source.plainName()]++
	}

	groups = make(map[string][]string)
	for source, hosts := range members {
		name := source.plainName()
		if len(hosts) == 0 {
			continue
		}
		if sourcesPerName[name] > 1 {
			warnings = append(warnings, fmt.Sprintf("the group name %s is ambiguous, so the group for the %s %s is named %s",
				name, source.kind, text.Clean(source.String()), source.distinctName()))
			name = source.distinctName()
		}
		groups[name] = hosts
	}
	slices.Sort(warnings)
	return groups, warnings
}

// WriteInventory prints an Ansible inventory in YAML, with a group for each cluster and each label. Ansible
// would evaluate a template in a label unless it is tagged !unsafe. A mapping key cannot be tagged, so the
// labels are written as a list.
func (r Report) WriteInventory(out io.Writer) (warnings []string, err error) {
	w := bufio.NewWriter(out)
	fmt.Fprintln(w, "all:\n  hosts:")
	for _, h := range r.Hosts {
		var labels []string
		for _, label := range shownLabels(h) {
			labels = append(labels, "!unsafe "+strconv.QuoteToASCII(label))
		}
		fmt.Fprintf(w, "    %q: {teleport_cluster: %q, teleport_labels: [%s]}\n",
			h.Host, h.Cluster, strings.Join(labels, ", "))
	}
	groups, warnings := r.groups()
	fmt.Fprintln(w, "  children:")
	for _, group := range slices.Sorted(maps.Keys(groups)) {
		fmt.Fprintf(w, "    %s:\n      hosts:\n", group)
		for _, host := range groups[group] {
			fmt.Fprintf(w, "        %q:\n", host)
		}
	}
	return warnings, w.Flush()
}
