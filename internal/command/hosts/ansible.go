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

	"hwagent/internal/text"
)

// longestGroup is well within what YAML allows a key.
const longestGroup = 200

var notForAGroup = regexp.MustCompile(`[^A-Za-z0-9_]`)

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

// plainName is the group's name, unless another source has the same one.
func (s groupSource) plainName() string { return groupName(s.kind + "_" + s.String()) }

// distinctName has a hash directly after the kind, where every plain name has an underscore.
// A node therefore cannot choose a label whose plain name equals it.
func (s groupSource) distinctName() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q%q", s.name, s.value))
	return groupName(fmt.Sprintf("%s%x_%s", s.kind, sum[:8], s))
}

func groupName(s string) string {
	s = notForAGroup.ReplaceAllString(s, "_")
	return s[:min(len(s), longestGroup)]
}

// groups returns the hosts of each group, and a warning for each plain name that is ambiguous.
func (r Report) groups() (groups map[string][]string, warnings []string) {
	members := make(map[groupSource][]string)
	for _, h := range r.Hosts {
		cluster := groupSource{kind: "cluster", name: h.Cluster}
		members[cluster] = append(members[cluster], h.Host)
		for key, value := range h.Labels {
			if isShown(key) {
				label := groupSource{"label", key, value}
				members[label] = append(members[label], h.Host)
			}
		}
	}
	sharing := make(map[string][]groupSource)
	for source := range members {
		sharing[source.plainName()] = append(sharing[source.plainName()], source)
	}

	groups = make(map[string][]string)
	for plain, sources := range sharing {
		if len(sources) == 1 {
			groups[plain] = members[sources[0]]
			continue
		}
		for _, source := range sources {
			groups[source.distinctName()] = members[source]
			warnings = append(warnings, fmt.Sprintf("%s is ambiguous, so the group of the %s %s is %s",
				plain, source.kind, text.Clean(source.String()), source.distinctName()))
		}
	}
	slices.Sort(warnings)
	return groups, warnings
}

// WriteInventory prints Ansible's YAML, with a group for each cluster and each label. Ansible would
// run a template in a label unless it is marked !unsafe. A key cannot be marked, so labels are a list.
func (r Report) WriteInventory(out io.Writer) (warnings []string, err error) {
	w := bufio.NewWriter(out)
	fmt.Fprintln(w, "all:\n  hosts:")
	for _, h := range r.Hosts {
		var labels []string
		for _, label := range shownLabels(h) {
			labels = append(labels, "!unsafe "+strconv.QuoteToASCII(label))
		}
		fmt.Fprintf(w, "    %q: {teleport_cluster: %q, teleport_labels: [%s]}\n", h.Host, h.Cluster, strings.Join(labels, ", "))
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
