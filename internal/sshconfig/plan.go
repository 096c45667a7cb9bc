package sshconfig

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/text"
)

// A Plan says which names get a block, and which of the person's are left alone.
type Plan struct {
	Blocks    []Block
	LeftAlone []Exception
	Problems  []error // why a cluster was skipped, or ssh could not be asked
}

// A Block is for the names that fit Hosts, but none of Except.
type Block struct {
	Hosts  string
	Except []string
	// Cluster is nil where the person's own ProxyCommand runs tsh. Such a block only adds our agent.
	Cluster *Cluster

	knownHosts []string   // the person's GlobalKnownHostsFile
	ownAgents  []ownAgent // the first that fits counts
}

// An Exception is a pattern of the person's that a block would else have taken.
type Exception struct{ Hosts, Why string }

// VNetHasIt is the Why of a cluster that is served all the same.
const VNetHasIt = "Teleport's VNet has it for now"

// An ownAgent is what a block overrides for some of its names. The daemon makes up for it.
type ownAgent struct {
	Hosts          string `json:"hosts"`
	IdentityAgent  string `json:"identity_agent,omitempty"`
	IdentitiesOnly bool   `json:"identities_only,omitempty"`
}

// A verdict is what should become of a name. If it is empty, the name is left alone.
type verdict struct {
	cluster *Cluster
	ownTsh  bool
}

type planner struct {
	ctx      context.Context
	survey   *survey
	clusters []Cluster
	byName   map[string]*Cluster // in lower case
	proxies  map[string]bool     // likewise
	// shadows are the HostNames of aliases that are left alone. In ssh's second pass, a
	// block for such a name would apply to the alias too.
	shadows []string
}

// makePlan judges each pattern by a sample name, and each overlap of two patterns too.
func makePlan(ctx context.Context, s *survey, clusters []Cluster, settings Settings) (plan Plan) {
	defer s.rest()
	p := &planner{ctx: ctx, survey: s, byName: make(map[string]*Cluster), proxies: make(map[string]bool)}
	for _, c := range clusters {
		if err := c.check(settings); err != nil {
			plan.Problems = append(plan.Problems, fmt.Errorf("skipping cluster %q: %w", text.Clean(c.Name), err))
		} else {
			p.clusters = append(p.clusters, c)
			p.byName[strings.ToLower(c.Name)] = &c
			p.proxies[strings.ToLower(c.ProxyHost())] = true
		}
	}
	candidates := p.candidates()
	p.findShadows(candidates)
	patterns := p.allPatterns()
	for _, c := range candidates {
		v, why := p.judge(sample(c.hosts))
		if v == (verdict{}) {
			plan.leaveAlone(c.cause, why)
		} else if !plan.covers(sample(c.hosts)) {
			plan.Blocks = append(plan.Blocks, p.block(c.hosts, v, patterns))
		}
	}
	if s.err != nil {
		plan.Problems = append(plan.Problems, fmt.Errorf("ssh does not tell which hosts are your own: %w", s.err))
	}
	return plan
}

// A candidate is a pattern that may deserve a block.
type candidate struct {
	hosts string
	cause string // the pattern as the person would know it
}

// candidates returns the patterns that may deserve a block: first the clusters', then the
// person's aliases and tsh entries, and last the parts of those that other patterns single out.
func (p *planner) candidates() (all []candidate) {
	var wide []string
	for _, c := range p.clusters {
		wide = append(wide, "*."+c.Name)
	}
	wide = append(wide, p.aliasesAndTshEntries()...)
	for _, hosts := range wide {
		all = append(all, candidate{hosts, hosts})
	}
	for _, hosts := range wide {
		for _, other := range p.survey.patterns {
			if both, ok := intersect(hosts, other); ok && both != hosts {
				all = append(all, candidate{both, other})
			}
		}
	}
	return all
}

func (p *planner) aliasesAndTshEntries() (patterns []string) {
	if p.survey.config == nil || len(p.clusters) == 0 {
		return nil
	}
	for _, s := range p.survey.config.sections {
		isAlias := slices.ContainsFunc(s.values("hostname"), func(name string) bool { return p.clusterOf(name) != nil })
		route := Route{Command: strings.Join(s.values("proxycommand"), " ")}
		if !isAlias && !route.RunsTsh() {
			continue
		}
		for _, pattern := range s.patterns {
			if plainPattern.MatchString(pattern) {
				patterns = append(patterns, pattern)
			}
		}
	}
	return patterns
}

func (p *planner) findShadows(candidates []candidate) {
	if p.survey.config == nil || !p.survey.config.secondPass {
		return
	}
	var shadows []string
	for _, c := range candidates {
		hosts := c.hosts
		name := strings.ToLower(sample(hosts))
		target := p.survey.ask(p.ctx, sample(hosts)).HostName
		if v, _ := p.judge(sample(hosts)); v != (verdict{}) || target == name {
			continue
		}
		shadow := strings.Replace(target, name, strings.ToLower(hosts), 1) // as for HostName %h.example.com
		if plainPattern.MatchString(shadow) {
			shadows = append(shadows, shadow)
		}
	}
	p.shadows = shadows
}

// judge also says why a name is left alone.
func (p *planner) judge(name string) (v verdict, why string) {
	a := p.survey.ask(p.ctx, name)
	// A route for every host is the way out of the network, and says nothing about a node.
	// `hwagent proxy` takes it for the hosts that the person knows.
	_, isNamed := slices.BinarySearch(p.survey.patterns, name)
	isSingledOut := isNamed || p.survey.config.SinglesOut(name)
	hasOwnRoute := a.Route != Route{} && (isSingledOut || a.Route != p.survey.ask(p.ctx, AnyHost).Route)
	cluster := p.clusterOf(a.HostName)
	switch {
	case slices.ContainsFunc(a.IdentityFiles, isVNetsKey):
		return v, VNetHasIt
	case slices.ContainsFunc(p.shadows, func(shadow string) bool { return matches(shadow, name) }):
		return v, "it is the HostName of an entry with a route of its own"
	case a.Route.RunsTsh():
		return verdict{ownTsh: true}, ""
	case hasOwnRoute:
		return v, "it has a route of its own"
	case a.PassesDescriptor:
		return v, "it has ProxyUseFdpass, which tsh cannot serve"
	case strings.Contains(a.HostName, "'"):
		return v, "its HostName has a quote"
	case cluster == nil && !strings.EqualFold(a.HostName, name):
		return v, "its HostName is elsewhere"
	}
	return verdict{cluster: cluster}, ""
}

func isVNetsKey(path string) bool { return strings.HasSuffix(path, "id_vnet") }

// clusterOf returns the cluster with the longest name that a host is under. A proxy is in none.
func (p *planner) clusterOf(host string) *Cluster {
	host = strings.ToLower(host)
	if p.proxies[host] {
		return nil
	}
	for {
		_, domain, more := strings.Cut(host, ".")
		if !more || p.byName[domain] != nil {
			return p.byName[domain]
		}
		host = domain
	}
}

// block leaves out each pattern whose names get another verdict. So no name
// matches two blocks.
func (p *planner) block(hosts string, v verdict, patterns []string) Block {
	usual := p.survey.ask(p.ctx, sample(hosts))
	b := Block{Hosts: hosts, Cluster: v.cluster, knownHosts: usual.GlobalKnownHosts}
	if v.cluster != nil && strings.HasPrefix(hosts, "*.") {
		b.Except = []string{v.cluster.ProxyHost()}
	}
	for _, other := range patterns {
		both, overlap := intersect(hosts, other)
		if !overlap || both == hosts || slices.Contains(b.Except, other) {
			continue
		}
		a := p.survey.ask(p.ctx, sample(both))
		if theirs, _ := p.judge(sample(both)); theirs != v {
			b.Except = append(b.Except, other)
		} else if a.IdentityAgent != usual.IdentityAgent || a.IdentitiesOnly != usual.IdentitiesOnly {
			b.ownAgents = append(b.ownAgents, ownAgent{both, a.IdentityAgent, a.IdentitiesOnly})
		}
	}
	slices.SortStableFunc(b.ownAgents, func(x, y ownAgent) int { return narrowestFirst(x.Hosts, y.Hosts) })
	if usual.IdentityAgent != "" || usual.IdentitiesOnly {
		b.ownAgents = append(b.ownAgents, ownAgent{"*", usual.IdentityAgent, usual.IdentitiesOnly})
	}
	return b
}

func narrowestFirst(a, b string) int {
	return cmp.Or(cmp.Compare(strings.Count(a, "*"), strings.Count(b, "*")), cmp.Compare(len(b), len(a)))
}

func (p *planner) allPatterns() []string {
	all := slices.Concat(p.survey.patterns, p.shadows)
	for _, c := range p.clusters {
		all = append(all, "*."+c.Name, c.ProxyHost())
	}
	return all
}

func (b Block) covers(name string) bool {
	fits := func(pattern string) bool { return matches(pattern, name) }
	return fits(b.Hosts) && !slices.ContainsFunc(b.Except, fits)
}

// Serves reports whether any name goes to a cluster, by a block of ours or by the person's own tsh.
func (plan *Plan) Serves(cluster string) bool {
	return plan.covers(AnyNodeOf(cluster)) || slices.ContainsFunc(plan.Blocks, func(b Block) bool {
		return b.Cluster != nil && b.Cluster.Name == cluster
	})
}

func (plan *Plan) covers(name string) bool {
	return slices.ContainsFunc(plan.Blocks, func(b Block) bool { return b.covers(name) })
}

func (plan *Plan) leaveAlone(hosts, why string) {
	isTold := slices.ContainsFunc(plan.LeftAlone, func(e Exception) bool {
		return e.Why == why && matches(e.Hosts, sample(hosts))
	})
	if why != "" && !isTold {
		plan.LeftAlone = append(plan.LeftAlone, Exception{hosts, why})
	}
}
