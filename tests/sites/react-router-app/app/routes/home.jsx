import { readShop } from "../shop.server.js";

export const loader = () => Object.values(readShop());

export const headers = () => ({ "Cache-Groups": '"products"' });

export default function Home({ loaderData }) {
  return <h1>{`Prices: ${loaderData.join(", ")}`}</h1>;
}
