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

// A Cluster is a cluster that a login gives access to: the root cluster behind a proxy, or one of
// its leaves.
type Cluster struct {
	Home, Proxy, Name string
	Root              string // the name of the root cluster, or "" if the tsh home does not record it
	// Logins are the logins to offer to the cluster's hosts, including expired ones: the cluster's
	// own, the root's, and that of the cluster which tsh has selected. When tsh logs in again, it
	// writes only the last of these.
	Logins []Login
}

// Clusters returns the clusters that logins give access to, in the order of logins. A login has one
// cluster's certificate, but the CAs of the root and of all its leaves.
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

// clustersOfProxy is Clusters for logins that all have the same home and proxy.
func clustersOfProxy(logins []Login) (clusters []Cluster) {
	home, proxy := logins[0].Home, logins[0].Proxy
	var all []string
	for _, l := range logins {
		all = append(all, l.Cluster)
	}
	for _, file := range dirNames(filepath.Join(home, "keys", proxy, "cas")) {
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
			return cmp.Or(trueFirst(a.Cluster == name, b.Cluster == name), trueFirst(a.Cluster == root, b.Cluster == root))
		})
		clusters = append(clusters, Cluster{Home: home, Proxy: proxy, Name: name, Root: root, Logins: accepted})
	}
	return clusters
}

// rootOf returns the name of the login's root cluster, which is the issuer of its TLS certificate,
// or "". The profile cannot be used for this, because it names the cluster that was last selected.
func rootOf(l Login) string {
	for _, suffix := range []string{".crt", "-x509.pem"} { // Teleport before 17 uses the second suffix.
		content, _ := readText(filepath.Join(l.Home, "keys", l.Proxy, l.User+suffix), maxFileSize)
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
	// It is ssh that checks whether the certificate is for the name that the user typed.
	anyName := cmp.Or(cert.ValidPrincipals...)
	if new(ssh.CertChecker).CheckCert(anyName, cert) != nil {
		return nil
	}
	lines := make(map[string][]knownhosts.Entry) // the known_hosts entries for the CA, by tsh home
	return slices.DeleteFunc(Clusters(logins), func(c Cluster) bool {
		if _, read := lines[c.Home]; !read {
			lines[c.Home] = knownhosts.Find(filepath.Join(c.Home, "known_hosts"), cert.SignatureKey)
		}
		// A leaf behind another proxy may have the same name.
		return !slices.ContainsFunc(lines[c.Home], func(e knownhosts.Entry) bool { return e.IsOfCluster(c.Proxy, c.Name) })
	})
}
