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

	values map[string][]string // The key is the keyword in lower case.
}

// A Route is a host's ProxyCommand or ProxyJump. It is empty if the host has neither.
type Route struct{ Command, Jump string }

// IsDirect reports whether ssh connects by itself, because there is no route or the user has set it to "none".
func (r Route) IsDirect() bool { return r == Route{} || r.Command == noRoute }

// Words returns the ProxyCommand, split into words much as a shell would split it.
func (r Route) Words() []string { return openssh.SplitWords(strings.ReplaceAll(r.Command, "%%", "%")) }

func parseResolved(printed string) ResolvedConfig {
	c := ResolvedConfig{values: make(map[string][]string)}
	for line := range strings.Lines(printed) {
		keyword, value, _ := strings.Cut(strings.TrimRight(line, "\r\n"), " ")
		c.values[keyword] = append(c.values[keyword], value)
	}
	c.HostName = c.Value("hostname")
	c.User = c.Value("user")
	c.Port = c.Value("port")
	c.Route = Route{c.Value("proxycommand"), c.Value("proxyjump")}
	seconds, _ := strconv.Atoi(c.Value("connecttimeout"))
	c.ConnectTimeout = time.Duration(seconds) * time.Second
	return c
}

// Value returns the first value of a keyword, or "". The keyword is in lower case.
func (c ResolvedConfig) Value(keyword string) string { return cmp.Or(c.values[keyword]...) }

// Values returns all values of a keyword that can be given several times.
func (c ResolvedConfig) Values(keyword string) []string { return c.values[keyword] }

var nextPath = regexp.MustCompile(` (/|~|[A-Za-z]:[/\\]|__PROGRAMDATA__)`)

// Paths returns the value of a keyword that is a list of paths. ssh separates them with spaces, and does not
// quote a space inside a path. So the list is only split where an absolute path or a ~ begins.
func (c ResolvedConfig) Paths(keyword string) []string {
	list := c.Value(keyword)
	if list == "" || list == "none" {
		return nil
	}
	return strings.Split(nextPath.ReplaceAllString(list, "\n$1"), "\n")
}
