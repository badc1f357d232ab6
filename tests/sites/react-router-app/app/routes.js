import { index, route } from "@react-router/dev/routes";

export default [
  index("routes/home.jsx"),
  route("p/:id", "routes/product.jsx"),
  route("login", "routes/login.jsx"),
  route("account", "routes/account.jsx"),
];
