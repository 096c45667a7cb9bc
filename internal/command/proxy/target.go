package proxy

import (
	"net"
	"strings"
)

// target returns the destination argument for `tsh proxy ssh`. It is USER@NODE.CLUSTER:PORT, which proxy
// templates expect. If tsh would extract the wrong node name from that, the proxy's name is appended to the
// host.
func (c *connection) target() string {
	node, user := c.host.Node.Name, c.host.Resolved.User
	host := node + "." + c.Cluster.Name
	proxySuffix := "." + c.Cluster.ProxyHost()
	// tsh strips the proxy's name first, and then the cluster's.
	stripped := strings.TrimSuffix(strings.TrimSuffix(host, proxySuffix), "."+c.Cluster.Name)
	if stripped != node {
		host += proxySuffix
	}
	target := net.JoinHostPort(host, c.nodePort())
	if user == "" || strings.HasPrefix(user, "@") { // tsh's parser treats an argument that starts with @ as a file.
		return target
	}
	return user + "@" + target
}

// nodePort returns the port for tsh, which is 0 unless a port was given for this host in particular. With 0,
// Teleport finds the node on whichever port it has: 3022, or 22 if it is agentless.
func (c *connection) nodePort() string {
	if c.host.HasOwnPort(c.Port) {
		return c.Port
	}
	return "0"
}
