"""Answers the `kubectl get` commands that `kubectl coco` runs, from the server in $API_SERVER."""

import os
import sys
import urllib.request

flags = dict(word[2:].partition("=")[::2] for word in sys.argv[1:] if word.startswith("--"))
_, what = (word for word in sys.argv[1:] if not word.startswith("--"))
if "raw" not in flags:
    plural, _, group = what.partition(".")
    root = f"/apis/{group}/v1alpha1" if group else "/api/v1"
    what = f"{root}/{plural}?labelSelector={flags.get('selector', '')}"
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
sys.stdout.buffer.write(opener.open(os.environ["API_SERVER"] + what).read())
