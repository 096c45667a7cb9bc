package certs

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/openssh/knownhosts"
)

// A Cluster is one that a login opens: the root behind a proxy, or a leaf of it.
type Cluster struct {
	Home, Proxy, Name string
	Root              string // the name of the root, or "" if the home does not tell
	// Logins are those to offer its hosts, expired ones included: its own, the root's, and
	// that of the cluster which tsh has selected. A renewal writes only the last.
	Logins []Login
}

// Clusters returns the clusters that logins open, in the order of logins. A login
// has one cluster's certificate, but the CAs of the root and of all its leaves.
func Clusters(logins []Login) (clusters []Cluster) {
	for logins = slices.Clone(logins); len(logins) > 0; {
		first := logins[0]
		var own []Login
		logins = slices.DeleteFunc(logins, func(l Login) bool {
			same := l.Home == first.Home && l.Proxy == first.Proxy
			if same {
				own = append(own, l)
			}
			return same
		})
		clusters = append(clusters, clustersOfProxy(own)...)
	}
	return clusters
}

func clustersOfProxy(logins []Login) (clusters []Cluster) {
	home, proxy := logins[0].Home, logins[0].Proxy
	var all []string
	for _, l := range logins {
		all = append(all, l.Cluster)
	}
	for _, file := range names(filepath.Join(home, "keys", proxy, "cas")) {
		if name, ok := strings.CutSuffix(file, ".pem"); ok {
			all = append(all, name)
		}
	}
	root, selected := rootOf(logins[0]), logins[0].Cluster
	for i, name := range all {
		if slices.Index(all, name) < i {
			continue
		}
		wanted := []string{name, root, selected}
		isForAnother := func(l Login) bool { return !slices.Contains(wanted, l.Cluster) && root != "" }
		accepted := slices.DeleteFunc(slices.Clone(logins), isForAnother)
		slices.SortStableFunc(accepted, func(a, b Login) int {
			return cmp.Or(first(a.Cluster == name, b.Cluster == name), first(a.Cluster == root, b.Cluster == root))
		})
		clusters = append(clusters, Cluster{Home: home, Proxy: proxy, Name: name, Root: root, Logins: accepted})
	}
	return clusters
}

// rootOf names the issuer of the login's TLS certificate, or returns "". The
// profile cannot tell: its cluster is the one that was last selected.
func rootOf(l Login) string {
	for _, ending := range []string{".crt", "-x509.pem"} { // before Teleport 17, the second
		content, _ := readText(filepath.Join(l.Home, "keys", l.Proxy, l.User+ending), maxFileSize)
		if block, _ := pem.Decode(content); block != nil {
			if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
				return cert.Issuer.CommonName
			}
		}
	}
	return ""
}

// ClustersOf returns the clusters whose host CA has certified a host's key. There
// are none unless that key is a host certificate that is valid now.
func ClustersOf(hostKey ssh.PublicKey, logins []Login) []Cluster {
	cert, ok := hostKey.(*ssh.Certificate)
	if !ok || cert.CertType != ssh.HostCert {
		return nil
	}
	// Whether it is for the name that the person typed is for ssh to check.
	anyName := cmp.Or(cert.ValidPrincipals...)
	if new(ssh.CertChecker).CheckCert(anyName, cert) != nil {
		return nil
	}
	lines := make(map[string][]knownhosts.Entry) // that have the CA, by home
	return slices.DeleteFunc(Clusters(logins), func(c Cluster) bool {
		if _, read := lines[c.Home]; !read {
			lines[c.Home] = knownhosts.Find(filepath.Join(c.Home, "known_hosts"), cert.SignatureKey)
		}
		// A leaf behind another proxy may have the same name.
		return !slices.ContainsFunc(lines[c.Home], func(e knownhosts.Entry) bool { return e.IsOfCluster(c.Proxy, c.Name) })
	})
}
