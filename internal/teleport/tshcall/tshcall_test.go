package tshcall

import (
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for line, want := range map[string]Call{
		"/usr/bin/tsh proxy ssh --cluster=edge --proxy p:443 %r@%h": {IsProxySSH: true, Cluster: "edge", Proxy: "p:443", Login: "%r", Host: "%h"},
		`C:\bin\tsh.exe --proxy=p proxy ssh %h`:                     {IsProxySSH: true, Proxy: "p", Host: "%h"},
		"tsh ssh bastion nc %h %p":                                  {},
		"ssh -o ProxyCommand tsh proxy ssh db:0 -W %h:%p db":        {},
		"ssh bastion tsh proxy ssh %h":                              {},
		"/opt/ssh/tsh proxy ssh %h":                                 {IsProxySSH: true, Host: "%h"},
		"tsh status || tsh login; tsh proxy ssh %h":                 {IsProxySSH: true, Host: "%h"},
		"tsh proxy ssh %h || nc %h":                                 {IsProxySSH: true, HasFallback: true, Host: "%h"},
		"nottsh proxy ssh %h":                                       {},
		"tsh ssh -tAp3022 db":                                       {ForwardsAgent: true},
		"tsh ssh -lAda db":                                          {},
		"tsh ssh -o ForwardAgent=local db":                          {ForwardsKeyring: true},
	} {
		if got := Parse(strings.Fields(line)); got != want {
			t.Errorf("%s: got %+v", line, got)
		}
	}
}
