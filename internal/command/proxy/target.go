package proxy

import (
	"net"
	"strings"
)

// target is tsh's argument. It has the usual form, which proxy templates expect,
// unless tsh would cut that wrongly.
func (c *connection) target() string {
	node, user := c.host.Node.Name, c.host.Resolved.User
	host, proxySuffix := node+"."+c.Cluster.Name, "."+c.Cluster.ProxyHost()
	// tsh cuts off the proxy's name first, and then the cluster's.
	cut := strings.TrimSuffix(strings.TrimSuffix(host, proxySuffix), "."+c.Cluster.Name)
	if cut != node {
		host += proxySuffix
	}
	target := net.JoinHostPort(host, c.nodePort())
	if user == "" || strings.HasPrefix(user, "@") { // which tsh's parser takes for a file
		return target
	}
	return user + "@" + target
}

// nodePort is 0 unless a port was given for this very host. Teleport then finds the
// node on whichever port it has: 3022, or 22 if it is agentless.
func (c *connection) nodePort() string {
	if c.host.HasOwnPort(c.Port) {
		return c.Port
	}
	return "0"
}
