import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: [".venv*/", "build/", "dist/"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  // The player may use only what both browsers and Node have.
  { files: ["web/src/**"], languageOptions: { globals: globals["shared-node-browser"] } },
  { files: ["web/example/**", "core/pages/**"], languageOptions: { globals: globals.browser } },
  { files: ["core/pages/**"], languageOptions: { sourceType: "script" } },
  { files: ["scripts/**", "tests/**"], languageOptions: { globals: globals.node } },
];
