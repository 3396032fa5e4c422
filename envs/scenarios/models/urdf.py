"""URDF: a tree of links, with every joint at zero."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.models.document import Element, urdf_pose
from flockopt.envs.scenarios.models.parts import Parts


def add_robot(parts: Parts, robot: Element, pose: Array) -> None:
    joints = {}
    for joint in robot.children("joint"):
        parent, child = (joint.child(end) for end in ("parent", "child"))
        if parent is None or child is None:
            raise joint.error("needs a <parent> and a <child>")
        joints[child.get("link")] = (parent.get("link"), urdf_pose(joint), joint)
    for link in robot.children("link"):
        name = link.get("name")
        from_root = np.eye(4)
        passed = set()
        while name in joints:
            if name in passed:
                raise joints[name][2].error("closes a loop of links, which URDF does not allow")
            passed.add(name)
            name, step, _ = joints[name]
            from_root = step @ from_root
        for owner in link.children(parts.tag):
            parts.add(owner, pose @ from_root @ urdf_pose(owner), link.get("name", "a link"))
        if link.child("visual") is not None and link.child(parts.tag) is None:
            parts.leave_out(link.get("name", "a link"), "only a <visual>, and no <collision>")
