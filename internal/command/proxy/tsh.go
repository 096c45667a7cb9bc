package proxy

import (
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"

	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
	"hwagent/internal/tsh"
)

func (c *connection) findTsh() (tsh.Program, error) {
	found := sshconfig.FindProgram(c.Tsh)
	if found == "" {
		const fix = "install tsh, and run: hwagent ssh-config --install --tsh PATH"
		return tsh.Program{}, fmt.Errorf("cannot find %s\n%s", text.Clean(c.Tsh), fix)
	}
	return tsh.Program{Path: found, Home: c.Cluster.Home, AgentDir: c.AgentDir}, nil
}

// environWith returns our environment, in which settings take the place of their like.
func environWith(settings ...string) []string {
	var cmd exec.Cmd
	cmd.Env = append(cmd.Environ(), settings...)
	return cmd.Environ()
}

// target is tsh's argument. It has the usual form, which proxy templates expect,
// unless tsh would cut that wrongly.
func (c *connection) target() string {
	node, _ := c.node()
	host, proxySuffix := node+"."+c.Cluster.Name, "."+c.Cluster.ProxyHost()
	// tsh cuts off the proxy's name first, and then the cluster's.
	cut := strings.TrimSuffix(strings.TrimSuffix(host, proxySuffix), "."+c.Cluster.Name)
	if cut != node {
		host += proxySuffix
	}
	target := net.JoinHostPort(host, c.nodePort())
	if c.usual.User == "" || strings.HasPrefix(c.usual.User, "@") { // which tsh's parser takes for a file
		return target
	}
	return c.usual.User + "@" + target
}

// node returns the host's name without the cluster's, and false if it is not under that.
// ssh gives the name in lower case, but Teleport tells Build-7 from build-7. So it is
// spelled as it was typed, or as a HostName line has it.
func (c *connection) node() (name string, inCluster bool) {
	suffix := "." + c.Cluster.Name
	end := len(c.Host) - len(suffix)
	isUnder := end > 0 && strings.EqualFold(c.Host[end:], suffix)
	if !isUnder || strings.EqualFold(c.Host, c.Cluster.ProxyHost()) {
		return "", false
	}
	spellings := []string{c.call.Host}
	for _, hostName := range c.config.Values(c.call.Host, "hostname") {
		spellings = append(spellings, strings.ReplaceAll(hostName, "%h", c.call.Host))
	}
	i := slices.IndexFunc(spellings, func(s string) bool { return len(s) == len(c.Host) && strings.EqualFold(s, c.Host) })
	if i < 0 {
		return c.Host[:end], true
	}
	return spellings[i][:end], true
}

// nodePort is 0 unless a port was given for this very host. Teleport then finds the
// node on whichever port it has: 3022, or 22 if it is agentless.
func (c *connection) nodePort() string {
	isGiven := c.call.GivesPort || c.usual.Port != c.generalPort
	isUsual := c.Port == "22" || c.Port == c.generalPort
	if isUsual && !isGiven {
		return "0"
	}
	return c.Port
}
