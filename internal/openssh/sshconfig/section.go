package sshconfig

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/openssh"
)

// AnyHost is a made-up host name. Only the settings for all hosts apply to it.
const AnyHost = "___.invalid"

// AnyNodeOf returns a made-up host name in a cluster. Only the settings for all of the cluster's nodes apply to
// it.
func AnyNodeOf(cluster string) string { return "___." + cluster }

// A Place identifies a line in a file.
type Place struct {
	File string `json:"file"`
	Line int    `json:"line"`
	Text string `json:"text"`
}

func (p Place) String() string { return fmt.Sprintf("%s, line %d: %s", p.File, p.Line, p.Text) }

// A Setting is a configuration line other than Host, Match and Include.
type Setting struct {
	openssh.Line
	Place   Place
	section *section
}

// Value returns the setting's first word.
func (s Setting) Value() string { return cmp.Or(s.Args...) }

// MayApplyTo reports whether the setting may apply to a host. It only checks host patterns, and assumes that all
// other Match criteria are met.
func (s Setting) MayApplyTo(name string) bool { return s.section.mayApplyTo(name) }

// IsConditional reports whether more than the host's name decides if the setting applies.
func (s Setting) IsConditional() bool {
	for section := s.section; section != nil; section = section.including {
		if section.isConditional {
			return true
		}
	}
	return false
}

// HasException reports whether the setting's section has a pattern with "!".
func (s Setting) HasException() bool {
	return slices.ContainsFunc(s.section.patterns, func(pattern string) bool { return strings.HasPrefix(pattern, "!") })
}

// IsForAll reports whether the setting is sure to apply to every host.
func (s Setting) IsForAll() bool { return s.section.isForAll() }

// Patterns returns host patterns that cover every name to which the setting may apply.
func (s Setting) Patterns() []string { return slices.Clone(s.section.narrowest()) }

// InSameSection reports whether two settings are in one section.
func (s Setting) InSameSection(other Setting) bool { return s.section == other.section }

// ComesFirst reports whether a line above hwagent's Include may set the keyword for a host. ssh uses the first
// value that it finds, so that line would override hwagent's.
func (c *Config) ComesFirst(name, keyword string) bool {
	setsKeyword := func(s Setting) bool { return s.Keyword == keyword && s.MayApplyTo(name) }
	return slices.ContainsFunc(c.BeforeGenerated, setsKeyword)
}

// Settings returns the settings that have one of the keywords and may apply to one of the names. The keywords
// are in lower case.
func (c *Config) Settings(names []string, keywords ...string) (found []Setting) {
	for _, s := range c.All {
		if slices.Contains(keywords, s.Keyword) && slices.ContainsFunc(names, s.MayApplyTo) {
			found = append(found, s)
		}
	}
	return found
}

// A section is a Host or Match line and what follows it.
type section struct {
	patterns      []string // Negated patterns keep their "!".
	isConditional bool     // The Match line has criteria besides the host patterns.
	including     *section // This is the section that includes this section's file.
}

func newSection(l openssh.Line, including *section) *section {
	if l.Keyword == "host" {
		return &section{patterns: l.Args, including: including}
	}
	s := &section{including: including}
	for words := l.Args; len(words) > 0; words = words[1:] {
		criterion, value, isJoined := strings.Cut(words[0], "=")
		criterion = strings.ToLower(criterion)
		takesValue := !slices.Contains([]string{"all", "canonical", "final"}, strings.TrimPrefix(criterion, "!"))
		if takesValue && !isJoined && len(words) > 1 {
			words, value = words[1:], words[1]
		}
		namesHosts := criterion == "host" || criterion == "originalhost"
		if namesHosts && s.patterns == nil {
			s.patterns = strings.Split(value, ",")
		} else if criterion != "all" {
			s.isConditional = true
		}
	}
	if s.patterns == nil {
		s.patterns = []string{"*"}
	}
	return s
}

func (s *section) mayApplyTo(name string) bool {
	return s == nil || (openssh.MatchList(s.patterns, name) && s.including.mayApplyTo(name))
}

func (s *section) matchesAllNames() bool { return slices.Equal(s.patterns, []string{"*"}) }

// isForAll reports whether the section is sure to apply to every host.
func (s *section) isForAll() bool {
	return s == nil || (s.matchesAllNames() && !s.isConditional && s.including.isForAll())
}

// narrowest returns the patterns of the section or, if it matches all names, of the one that includes it.
func (s *section) narrowest() []string {
	if s.matchesAllNames() && s.including != nil {
		return s.including.narrowest()
	}
	return s.patterns
}
