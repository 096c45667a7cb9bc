package sshconfig

import (
	"cmp"
	"context"
	"os"
	"regexp"
	"strings"
)

// A survey asks ssh about many names, and remembers the answers for as long as the
// person's files stay the same. So their Match exec commands do not run over and over.
type survey struct {
	config   *Config // nil if there is none to go by
	patterns []string
	copy     *configCopy // while questions are being asked
	err      error       // the first

	byName map[string]Answer
	// Names that fit the same patterns get the same answer, which spares a question for each leaf.
	byPatterns map[string]Answer
}

func newSurvey(config *Config) *survey {
	s := &survey{config: config, byName: make(map[string]Answer), byPatterns: make(map[string]Answer)}
	if config != nil {
		s.patterns = config.patterns()
	}
	return s
}

// isOf reports whether the answers hold for config too.
func (s *survey) isOf(config *Config) bool {
	return s != nil && s.config.content.String() == config.content.String()
}

// ask gives the answer of an empty configuration if ssh gives none. `hwagent proxy`
// asks again when the name is used.
func (s *survey) ask(ctx context.Context, name string) Answer {
	if a, ok := s.byName[name]; ok {
		return a
	}
	unchanged, fitting := strings.ToLower(name), s.patternsOf(name)
	a, ok := s.byPatterns[fitting]
	if ok {
		a.HostName = unchanged
	} else {
		a = s.askSSH(ctx, name)
	}
	if a.HostName == unchanged {
		s.byPatterns[fitting] = a
	}
	s.byName[name] = a
	return a
}

func (s *survey) patternsOf(name string) string {
	var fitting []string
	for _, pattern := range s.patterns {
		if matches(pattern, name) {
			fitting = append(fitting, pattern)
		}
	}
	return strings.Join(fitting, " ")
}

func (s *survey) askSSH(ctx context.Context, name string) Answer {
	empty := Answer{HostName: strings.ToLower(name), GlobalKnownHosts: defaultKnownHosts()}
	if s.config == nil || s.err != nil {
		return empty
	}
	if s.copy == nil {
		s.copy, s.err = s.config.copyWith("", nil)
		if s.err != nil {
			return empty
		}
		s.copy.env = append(s.copy.env, s.config.symbolicVariables()...)
	}
	a, err := s.copy.ask(ctx, questionAbout(name)...)
	s.err = cmp.Or(s.err, err)
	if err != nil {
		return empty
	}
	return a
}

func (s *survey) rest() {
	if s.copy != nil {
		s.copy.Close()
		s.copy = nil
	}
}

var variable = regexp.MustCompile(`\$\{(\w+)\}`)

// symbolicVariables has ssh expand ${NAME} to itself. It refuses a variable that is not
// set, and the daemon lacks most. For an agent's path, it is the caller's value that counts.
func (c *Config) symbolicVariables() (env []string) {
	for _, s := range c.sections {
		for _, l := range s.lines {
			for _, match := range variable.FindAllStringSubmatch(strings.Join(l.args, " "), -1) {
				_, isSet := os.LookupEnv(match[1])
				if !isSet || (l.keyword == "identityagent" && match[1] != "HOME") {
					env = append(env, match[1]+"="+match[0])
				}
			}
		}
	}
	return env
}
