package teleport

import (
	"strings"
	"testing"
)

func TestIsPublicDomain(t *testing.T) {
	for names, want := range map[string]bool{
		"com COM org net io de co.uk":                      true,
		"dev prod staging eu us c1 example.com x.co.uk qa": false,
	} {
		for name := range strings.FieldsSeq(names) {
			if isPublicDomain(name) != want {
				t.Errorf("%s: got %t", name, !want)
			}
		}
	}
}

func TestWhichLeavesNeedConfirmation(t *testing.T) {
	for name, waits := range map[string]bool{
		"edge": false, "lab.example.com": false, "eu.proxy.example.net": false, "Lab.Example.com": false,
		"github.com": true, "dev": true, "internal": true, "eu": true, "notexample.com": true,
		"lab.partner.com": true, "x.eu.example.com": true,
	} {
		leaf := Cluster{Name: name, Root: "example.com", Proxy: "proxy.example.net:443"}
		clusters := []Cluster{
			leaf, {Name: "example.com", Proxy: leaf.Proxy}, {Name: "partner.com", Proxy: "p"}, {Name: "eu.example.com", Proxy: "q"},
		}
		acceptAll := func(Cluster) error { return nil }
		if got := len(AssignNames(clusters, acceptAll).Waiting) == 1; got != waits {
			t.Errorf("%s waits: %t", name, got)
		}
		clusters[0].Accepted = true
		if len(AssignNames(clusters, acceptAll).Served) != len(clusters) {
			t.Errorf("%s is not served after it was accepted", name)
		}
	}
}
