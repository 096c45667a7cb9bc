//go:build linux

package e2e

import (
	"testing"
	"time"

	"hwagent/test/internal/testbed"
)

func TestExpiredLoginStillSetsPINCacheTTL(t *testing.T) {
	w := running(t)
	w.Login(w.key, testbed.Login{Proxy: "long.ago", Cluster: "old", Valid: -24 * time.Hour})
	w.Login(w.key, testbed.Login{TTL: ttl, Valid: -time.Hour})
	w.Check(w.signSSH(w.key.SSH()))
	w.Has(w.awaitPrompt(1).Text, "cached for 15m")
	w.awaitLoggedOut()
	w.Check(w.signSSH(w.key.SSH()))
	w.prompts(1)
	w.runWithInput(0, testbed.PIN+"\n", "unlock")
	w.Has(w.Run("hwagent", "status"), "PIN cached for 1")
}
