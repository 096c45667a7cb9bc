package doctor

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"hwagent/internal/card/opencard"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// cardUsers are programs that are known to keep a connection to a card.
var cardUsers = []string{
	"scdaemon", "gsd-smartcard", "yubikey-agent", "pivy-agent", "ssh-pkcs11-helper", "authenticator", "pivtoken",
}

// checkSharing warns if another program keeps a connection to the card. It checks twice, because the first
// time the agent itself may still be releasing the card.
func (e *examiner) checkSharing(c opencard.Card) {
	for range 2 {
		shared := false
		_ = c.Use(e.ctx, func(y *yubikey.YubiKey) error {
			shared = y.Shared()
			return nil
		})
		if !shared {
			return
		}
	}
	e.add(Warning, "card-shared",
		fmt.Sprintf("another program keeps a connection to YubiKey %d: "+
			"hwagent can sign, but `tsh login` cannot open the card%s", c.Serial, e.likelyCardUsers()),
		"close that program while you log in, or stop it from using the card: in a browser, unload the OpenSC module"+
			system.Pick("; in GNOME: systemctl --user mask --now org.gnome.SettingsDaemon.Smartcard.service", "", ""))
}

// likelyCardUsers returns the end of a message that names the running programs that may be using the card, or
// "". It has to guess, because PC/SC does not say who is connected.
func (e *examiner) likelyCardUsers() string {
	var likely []string
	for _, p := range peer.All() {
		if p.PID != os.Getpid() && !p.Is("hwagent", "pcscd") && (p.Is(cardUsers...) || usesPCSC(p)) {
			likely = append(likely, fmt.Sprintf("%s (pid %d)", text.Clean(p.Name()), p.PID))
		}
	}
	if len(likely) == 0 {
		return ""
	}
	return "; likely programs: " + strings.Join(likely, ", ")
}

// usesPCSC reports whether a process may be using PC/SC. On Linux, it checks the loaded libraries. Elsewhere
// it assumes that Firefox and Thunderbird do, because they may have loaded OpenSC.
func usesPCSC(p peer.Process) bool {
	if runtime.GOOS != "linux" {
		return p.Is("firefox", "thunderbird")
	}
	return p.Name() != "" && peer.HasLoaded(p.PID, "libpcsclite")
}
