package clock

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// A time namespace moves CLOCK_BOOTTIME ahead of CLOCK_MONOTONIC, as sleep does.
func TestTheKernelsClocksShowSleep(t *testing.T) {
	if os.Getenv("HWAGENT_TEST_ASLEEP") != "" {
		fmt.Println(timeAsleep())
		return
	}
	cmd := exec.Command("unshare", "--user", "--map-root-user", "--time", "--boottime", "3600", "--fork", os.Args[0], "-test.run", t.Name())
	cmd.Env = append(os.Environ(), "HWAGENT_TEST_ASLEEP=1")
	output, err := cmd.CombinedOutput()
	if err != nil && os.Getenv("CI") == "" {
		t.Skipf("no time namespace: %s", output)
	}
	first, _, _ := strings.Cut(string(output), "\n")
	if inNamespace, _ := time.ParseDuration(first); (inNamespace - timeAsleep()).Round(time.Minute) != time.Hour {
		t.Errorf("got %s, %v", output, err)
	}
}
