package sshconfig

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestAnIntersectionFitsBothPatterns(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	word := func(letters string) (s string) {
		for range 1 + random.IntN(5) {
			s += string(letters[random.IntN(len(letters))])
		}
		return s
	}
	for range 20_000 {
		a, b, name := word("ab*?"), word("ab*?"), word("ab")
		both, ok := intersect(a, b)
		if !ok && matches(a, name) && matches(b, name) {
			t.Fatalf("%s and %s share %s", a, b, name)
		}
		if ok && (!matches(a, sample(both)) || !matches(b, sample(both))) {
			t.Fatalf("%s and %s do not share %s", a, b, both)
		}
	}
}

func TestParseCall(t *testing.T) {
	for args, want := range map[string]string{
		"ssh Build-7.x":                     "Build-7.x  false [] [-- Build-7.x]",
		"ssh -tAp22 -l Root a@b@Db ls -p 1": "Db  true [] [-p 22 -l Root -- a@b@Db ls -p 1]",
		"ssh db -F my -i k -- -F other":     "db my false [k] [-- db -F other]",
		"ssh -oPort=1 -- -x":                "-x  true [] [-o Port=1 -- -x]",
		"ssh -E log ssh://me@Db:2":          "Db  true [] [-- ssh://me@Db:2]",
		"ssh -oCertificateFile=c -p":        "  true [c] [-o CertificateFile=c -p  --]",
	} {
		c := ParseCall(strings.Fields(args))
		if got := fmt.Sprintf("%s %s %t %s %s", c.Host, c.ConfigFile, c.GivesPort, c.KeyFiles, c.Question()); got != want {
			t.Errorf("%s: got %q", args, got)
		}
	}
}

func TestPublicDomainsAreNoClusters(t *testing.T) {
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
