package sshconfig

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"

	"hwagent/internal/openssh"
)

const noRoute = "none"

// A ResolvedConfig is what `ssh -G` prints.
type ResolvedConfig struct {
	HostName, User, Port string
	Route                Route
	ConnectTimeout       time.Duration

	values map[string][]string // by keyword, in lower case
}

// A Route is the way to a host. It is empty if none is given.
type Route struct{ Command, Jump string }

// IsDirect reports whether ssh connects by itself, be that because the person has said "none".
func (r Route) IsDirect() bool { return r == Route{} || r.Command == noRoute }

// Words returns the route's command, cut as a shell would.
func (r Route) Words() []string { return openssh.SplitWords(strings.ReplaceAll(r.Command, "%%", "%")) }

func parseResolved(printed string) ResolvedConfig {
	a := ResolvedConfig{values: make(map[string][]string)}
	for line := range strings.Lines(printed) {
		keyword, value, _ := strings.Cut(strings.TrimRight(line, "\r\n"), " ")
		a.values[keyword] = append(a.values[keyword], value)
	}
	a.HostName, a.User, a.Port = a.Value("hostname"), a.Value("user"), a.Value("port")
	a.Route = Route{a.Value("proxycommand"), a.Value("proxyjump")}
	seconds, _ := strconv.Atoi(a.Value("connecttimeout"))
	a.ConnectTimeout = time.Duration(seconds) * time.Second
	return a
}

// Value returns that of a keyword, or "".
func (a ResolvedConfig) Value(keyword string) string { return cmp.Or(a.values[keyword]...) }

// Values is for a keyword that can be given several times.
func (a ResolvedConfig) Values(keyword string) []string { return a.values[keyword] }

var nextPath = regexp.MustCompile(` (/|~|[A-Za-z]:[/\\]|__PROGRAMDATA__)`)

// Paths parts a list that ssh has printed with spaces between the paths and in them.
func (a ResolvedConfig) Paths(keyword string) []string {
	list := a.Value(keyword)
	if list == "" || list == "none" {
		return nil
	}
	return strings.Split(nextPath.ReplaceAllString(list, "\n$1"), "\n")
}
